"""A hash table that numbers packed states in the order in which it first sees them."""

import numpy as np

from cython cimport view
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc

from pfqn._kernels.common.runtime cimport prefetch

cdef extern from "processor.h":
    void advise_huge "pfqn_advise_huge"(void* data, size_t size) noexcept nogil

cdef enum:
    AHEAD = 16


cdef int enlarge(Buffer* buffer, size_t size) except -1 nogil:
    cdef size_t room = size + size // 2 + 4096
    cdef char* data = <char*>realloc(buffer.data, room)
    if data == NULL:
        with gil:
            raise MemoryError
    advise_huge(data, room)
    buffer.data, buffer.room = data, room
    return 0


cdef object hand_over(Buffer* buffer, dtype):
    """The content as an array, which now owns the memory."""
    if buffer.size == 0:
        return np.empty(0, dtype)
    cdef view.array owner = view.array((buffer.size,), 1, "B", allocate_buffer=False)
    owner.data, owner.callback_free_data = buffer.data, free
    buffer[0] = Buffer(NULL, 0, 0)
    return np.asarray(owner).view(dtype)


cdef class KeyTable:
    def __cinit__(self, int64_t words):
        self.words = words
        self.rehash(4096)

    def __dealloc__(self):
        free(self.keys.data)
        free(self.slots)

    cdef int64_t number(self, const uint64_t* key, uint64_t code) except -1 nogil:
        """The key's number, which is new if the key is. `code` is its hash."""
        cdef uint64_t slot = code & self.mask
        cdef int64_t found
        while self.slots[slot]:
            found = self.slots[slot] - 1
            if same(<uint64_t*>self.keys.data + found * self.words, key, self.words):
                return found
            slot = (slot + 1) & self.mask
        copy(<uint64_t*>append(&self.keys, 8 * self.words), key, self.words)
        self.count += 1
        self.slots[slot] = <uint32_t>self.count
        if 3 * <uint64_t>self.count > self.mask and self.mask < 0xFFFFFFFFULL:
            self.rehash(2 * (self.mask + 1))
        return self.count - 1

    cdef int rehash(self, uint64_t size) except -1 nogil:
        cdef uint32_t* slots = <uint32_t*>calloc(size, sizeof(uint32_t))
        cdef const uint64_t* keys = <uint64_t*>self.keys.data
        cdef uint64_t slot
        cdef int64_t k
        if slots == NULL:
            with gil:
                raise MemoryError
        advise_huge(slots, size * sizeof(uint32_t))
        free(self.slots)
        self.slots, self.mask = slots, size - 1
        for k in range(self.count):
            if k + AHEAD < self.count:
                prefetch(slots + (hashed(keys + (k + AHEAD) * self.words, self.words) & self.mask))
            slot = hashed(keys + k * self.words, self.words) & self.mask
            while slots[slot]:
                slot = (slot + 1) & self.mask
            slots[slot] = <uint32_t>(k + 1)
        return 0
