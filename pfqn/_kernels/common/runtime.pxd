from pfqn._kernels.common.loops cimport Loops

cdef extern from "processor.h" nogil:
    unsigned flush_subnormals "pfqn_flush_subnormals"()
    void restore_mode "pfqn_restore_mode"(unsigned)
    void prefetch "pfqn_prefetch"(const void*)

cdef const Loops* selected() noexcept nogil

cdef class Watch:
    cdef double work, deadline
    cdef public bint cancelled
    cdef int tick(self, double work) except -1 nogil
