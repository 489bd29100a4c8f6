from libc.stdint cimport int64_t, uint32_t, uint64_t

# Memory that grows in place. Pages that are never written cost nothing.
cdef struct Buffer:
    char* data
    size_t size
    size_t room

cdef int enlarge(Buffer* buffer, size_t size) except -1 nogil
cdef object hand_over(Buffer* buffer, dtype)


cdef inline void* append(Buffer* buffer, size_t size) except NULL nogil:
    """Make room for `size` more bytes, and give their address."""
    if buffer.size + size > buffer.room:
        enlarge(buffer, buffer.size + size)
    buffer.size += size
    return buffer.data + buffer.size - size


cdef inline uint64_t hashed(const uint64_t* key, int64_t words) noexcept nogil:
    cdef uint64_t value = 0
    cdef int64_t w
    for w in range(words):
        value = (value ^ key[w]) * 0x9E3779B97F4A7C15ULL
        value = (value ^ (value >> 32)) * 0xD6E8FEB86659FD93ULL
    return value >> 32


cdef inline bint same(const uint64_t* a, const uint64_t* b, int64_t words) noexcept nogil:
    cdef int64_t w
    for w in range(words):
        if a[w] != b[w]:
            return False
    return True


cdef inline void copy(uint64_t* to, const uint64_t* key, int64_t words) noexcept nogil:
    cdef int64_t w
    to[0] = key[0]
    for w in range(1, words):
        to[w] = key[w]


cdef class KeyTable:
    cdef Buffer keys
    cdef uint32_t* slots
    cdef uint64_t mask
    cdef int64_t words
    cdef readonly int64_t count

    cdef int64_t number(self, const uint64_t* key, uint64_t code) except -1 nogil
    cdef int rehash(self, uint64_t size) except -1 nogil
