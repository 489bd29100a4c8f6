from libc.stdint cimport int32_t, int64_t, uint64_t

ctypedef fused item:
    int32_t
    int64_t
    uint64_t
    double


cdef inline const item* start_of(const item[::1] view) noexcept nogil:
    """For an array that may be empty, where `&view[0]` fails the checks of bounds."""
    return &view[0] if view.shape[0] else NULL
