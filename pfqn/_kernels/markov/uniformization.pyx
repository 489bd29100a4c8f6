"""The steps of a uniformized chain, and the law of some labels of its states after each.

The arcs into HEIGHT states at a time are stored side by side, and padded to the same number, so the
inner loop has independent sums and few branches. Chains have few distinct chances, so an arc has
only the code of its own: it takes 6 bytes in place of 12.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from pfqn._kernels.common.keys cimport KeyTable, hand_over, hashed
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode

cdef enum:
    HEIGHT = 8

ctypedef fused code_t:
    uint16_t
    uint32_t


cdef inline uint32_t coded(KeyTable table, double value) except? 0 nogil:
    cdef uint64_t bits = 0
    memcpy(&bits, &value, 8)
    return <uint32_t>table.number(&bits, hashed(&bits, 1))


@cython.final
cdef class Stepper:
    """An arc of the `lists` of (sources, targets, weights) is taken with the chance
    `weight * scales[source]`, and `stays` are the chances of no move.

    `groups` give each state a number in each of their rows. A number stands for the labels
    `members[edges[number]:edges[number + 1]]`. A step can be divided into so many `parts`.
    """

    cdef int64_t size, slices, parts
    cdef int64_t[::1] starts
    cdef int32_t[::1] sources
    cdef object codes
    cdef void* code_data
    cdef bint is_narrow
    cdef double[::1] values
    cdef double[:, ::1] vectors, sums
    cdef const int32_t[:, ::1] groups
    cdef const int64_t[::1] edges, members
    cdef int current

    def __init__(self, start, lists, scales, stays, groups, edges, members, int64_t parts):
        self.size, self.parts = len(start), parts
        self.slices = (self.size + HEIGHT - 1) // HEIGHT
        self.vectors = np.zeros((2, self.slices * HEIGHT))
        self.mass[:] = start
        self.groups, self.edges, self.members = groups, edges, members
        self.sums = np.zeros((parts, len(edges) + 8))
        self.lay_out(lists, scales, stays)

    cdef lay_out(self, lists, const double[::1] scales, const double[::1] stays):
        """Each slice has a row for the stays, and then one for each arc."""
        cdef int32_t[::1] filled = np.zeros(self.slices * HEIGHT, np.int32)
        cdef const int32_t[::1] sources, targets
        cdef const double[::1] weights
        cdef KeyTable table = KeyTable(1)
        cdef Watch watch = Watch()
        cdef int64_t e, j, place
        for _, targets, _ in lists:
            for e in range(targets.shape[0]):
                filled[targets[e]] += 1
        widths = 1 + np.asarray(filled).reshape(-1, HEIGHT).max(axis=1)
        self.starts = np.append(0, np.cumsum(widths, dtype=np.int64) * HEIGHT)
        self.sources = np.zeros(self.starts[self.slices], np.int32)
        cdef uint32_t[::1] codes = np.zeros(self.starts[self.slices], np.uint32)
        coded(table, 0)
        for j in range(self.size):
            codes[self.starts[j // HEIGHT] + j % HEIGHT], filled[j] = coded(table, stays[j]), 1
        for sources, targets, weights in lists:
            with nogil:
                for e in range(targets.shape[0]):
                    j = targets[e]
                    place = self.starts[j // HEIGHT] + filled[j] * HEIGHT + j % HEIGHT
                    filled[j] += 1
                    self.sources[place] = sources[e]
                    codes[place] = coded(table, weights[e] * scales[sources[e]])
                    watch.tick(30.0)
        self.is_narrow = table.count <= 2**16
        self.values = hand_over(&table.keys, np.float64)
        self.codes = np.asarray(codes, np.uint16 if self.is_narrow else np.uint32)
        self.code_data = <void*><size_t>self.codes.ctypes.data

    @property
    def mass(self):
        return np.asarray(self.vectors[self.current, :self.size])

    @property
    def earlier(self):
        """The mass one step ago."""
        return np.asarray(self.vectors[1 - self.current, :self.size])

    def advance(self, int64_t steps, double[:, ::1] laws, Watch watch):
        """Unless `laws` is None, its rows get the law of the labels before each step."""
        cdef bint observes = laws is not None
        cdef int64_t k
        with nogil:
            for k in range(steps):
                self.step(0, 0, self.slices, &laws[k, 0] if observes else NULL)
                self.current = 1 - self.current
                watch.tick(50.0 + 2 * self.sources.shape[0])

    def advance_part(self, int64_t part, double[::1] law):
        """One thread's share of a step. Once all are done, call `turn`."""
        cdef double* found = NULL if law is None else &law[0]
        cdef int64_t first = self.slices * part // self.parts
        with nogil:
            self.step(part, first, self.slices * (part + 1) // self.parts, found)

    def turn(self):
        self.current = 1 - self.current

    cdef void step(self, int64_t part, int64_t first, int64_t end, double* law) noexcept nogil:
        cdef double* sums = &self.sums[part, 0] if law != NULL else NULL
        cdef int64_t number, k
        cdef unsigned mode = flush_subnormals()
        if law != NULL:
            memset(sums, 0, 8 * self.edges.shape[0])
        if self.is_narrow:
            multiply(self, <const uint16_t*>self.code_data, first, end, sums)
        else:
            multiply(self, <const uint32_t*>self.code_data, first, end, sums)
        for number in range(self.edges.shape[0] - 1 if law != NULL else 0):
            for k in range(self.edges[number], self.edges[number + 1]):
                law[self.members[k]] += sums[number]
        restore_mode(mode)


cdef void multiply(
    Stepper self, const code_t* codes, int64_t first, int64_t end, double* sums
) noexcept nogil:
    cdef const double* before = &self.vectors[self.current, 0]
    cdef double* after = &self.vectors[1 - self.current, 0]
    cdef const double* values = &self.values[0]
    cdef const int32_t* sources = &self.sources[0]
    cdef const int64_t* starts = &self.starts[0]
    cdef const int32_t* numbers
    cdef double[HEIGHT] total
    cdef int64_t s, g, k, e, row, groups = self.groups.shape[0] if sums != NULL else 0
    for s in range(first, end):
        e, row = starts[s], s * HEIGHT
        for k in range(HEIGHT):
            total[k] = values[codes[e + k]] * before[row + k]
        e += HEIGHT
        while e < starts[s + 1]:
            for k in range(HEIGHT):
                total[k] += values[codes[e + k]] * before[sources[e + k]]
            e += HEIGHT
        for k in range(HEIGHT):
            after[row + k] = total[k]
        for g in range(groups):
            numbers = &self.groups[g, row]
            for k in range(min(<int64_t>HEIGHT, self.size - row)):
                sums[numbers[k]] += before[row + k]
