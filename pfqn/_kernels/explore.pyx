"""Breadth-first generation of a chain from packed states.

The chain is kept as its jump probabilities, in two flat lists of (source, target, probability)
that are sorted by source: the arcs to later states, and those to earlier ones. Sweeps over such
lists have no short inner loops to mispredict.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free

from pfqn._kernels.events cimport Events
from pfqn._kernels.keys cimport Buffer, KeyTable, append, hand_over, hashed
from pfqn._kernels.orbits cimport Orbits
from pfqn._kernels.runtime cimport Watch, prefetch

cdef enum:
    BATCH = 32  # states whose look-ups are in flight together
    SOURCES = 0
    TARGETS = 1
    CHANCES = 2
    OUTFLOWS = 6
    NUMBERS = 7
    BUFFERS = 8


cdef class Explorer:
    cdef Events events
    cdef Orbits orbits
    cdef KeyTable table
    cdef Buffer[BUFFERS] buffers
    cdef int64_t words
    cdef bint repeats
    cdef readonly int64_t expanded

    def __cinit__(self, Events events, Orbits orbits, starts):
        """The first states are the `starts`, which must all differ."""
        cdef uint64_t[:, ::1] first = np.array(starts, ndmin=2)
        cdef Py_ssize_t k
        self.events, self.orbits, self.words = events, orbits, events.words
        self.table = KeyTable(self.words)
        self.repeats = orbits is not None or events.encoding.repeats_arcs
        for k in range(first.shape[0]):
            if orbits is not None:
                orbits.reduce(&first[k, 0])
            self.table.number(&first[k, 0], hashed(&first[k, 0], self.words))

    def __dealloc__(self):
        for k in range(BUFFERS):
            free(self.buffers[k].data)

    @property
    def states(self):
        return self.table.count

    @property
    def arcs(self):
        return (self.buffers[SOURCES].size + self.buffers[3 + SOURCES].size) // 4

    def advance(self, double most_work, int64_t last):
        """Expand the states before number `last`, until about so many events are found."""
        cdef int64_t[BATCH + 1] ends
        cdef int64_t count, stride = self.words + 1
        cdef double work = 0
        cdef Watch watch = Watch()
        with nogil:
            while self.expanded < min(self.table.count, last) and work < most_work:
                self.events.found.size = count = ends[0] = 0
                while count < BATCH and self.expanded + count < min(self.table.count, last):
                    self.events.visit(self.key(self.expanded + count))
                    count += 1
                    ends[count] = self.events.found.size // (8 * stride)
                self.record(ends, count)
                work += (ends[count] + count) * self.words
                watch.tick(100.0 * (ends[count] * self.words + count * self.events.size))

    cdef inline const uint64_t* key(self, int64_t number) noexcept nogil:
        return <uint64_t*>self.table.keys.data + number * self.words

    cdef int record(self, const int64_t* ends, int64_t count) except -1 nogil:
        cdef int64_t k, e, before, side, stride = self.words + 1, source, target, slot
        cdef uint64_t* found = <uint64_t*>self.events.found.data
        cdef double* rates = <double*>found
        cdef double outflow
        cdef Buffer* lists
        self.buffers[NUMBERS].size = 0
        cdef int64_t* numbers = <int64_t*>append(&self.buffers[NUMBERS], 8 * ends[count] + 8)
        for e in range(ends[count]):
            if self.orbits is not None:
                self.orbits.reduce(found + e * stride + 1)
            numbers[e] = hashed(found + e * stride + 1, self.words)
            prefetch(self.table.slots + (numbers[e] & self.table.mask))
        for e in range(ends[count]):
            slot = self.table.slots[numbers[e] & self.table.mask]
            prefetch(self.key(slot))
        for e in range(ends[count]):
            numbers[e] = self.table.number(found + e * stride + 1, numbers[e])
        for k in range(count):
            source, outflow = self.expanded + k, 0
            for e in range(ends[k], ends[k + 1]):
                if numbers[e] == source:
                    continue
                outflow += rates[e * stride]
                for before in range(max(ends[k], e - 64), e if self.repeats else 0):
                    if numbers[before] == numbers[e]:
                        rates[before * stride] += rates[e * stride]
                        numbers[e] = source
                        break
            (<double*>append(&self.buffers[OUTFLOWS], 8))[0] = outflow
            outflow = 1 / outflow
            for e in range(ends[k], ends[k + 1]):
                target = numbers[e]
                if target != source:
                    side = 3 * (target < source)
                    lists = &self.buffers[side]
                    (<int32_t*>append(lists + SOURCES, 4))[0] = <int32_t>source
                    (<int32_t*>append(lists + TARGETS, 4))[0] = <int32_t>target
                    (<double*>append(lists + CHANCES, 8))[0] = rates[e * stride] * outflow
        self.expanded += count
        return 0

    def take(self):
        """The states, their total rates, and the two lists of arcs. This ends the explorer."""
        types = (np.int32, np.int32, np.float64) * 2 + (np.float64,)
        arrays = [hand_over(&self.buffers[k], types[k]) for k in range(NUMBERS)]
        states = hand_over(&self.table.keys, np.uint64).reshape(-1, self.words)
        self.table = KeyTable(self.words)
        return states, arrays[OUTFLOWS], tuple(arrays[:3]), tuple(arrays[3:6])


def is_irreducible(Py_ssize_t size, forward, backward):
    """Whether every state leads back to state 0, which leads to all.

    In a depth-first search, the first strong component to be completed must then be the whole.
    """
    cdef const int32_t[::1] up_sources = forward[0], up = forward[1]
    cdef const int32_t[::1] down_sources = backward[0], down = backward[1]
    # For each state: where its arcs begin in both lists.
    cdef int64_t[:, ::1] begin = np.zeros((size + 1, 2), np.int64)
    cdef int32_t[::1] visited = np.zeros(size, np.int32)
    # For each level of the search: the state, its next arc, and the earliest visit it leads to.
    cdef int32_t[:, ::1] stack = np.empty((size, 3), np.int32)
    cdef Py_ssize_t e, depth = 0, state, target, downs, clock = 1
    cdef Watch watch = Watch()
    with nogil:
        for e in range(down.shape[0]):
            begin[down_sources[e] + 1, 0] = e + 1
        for e in range(up.shape[0]):
            begin[up_sources[e] + 1, 1] = e + 1
        for e in range(size):
            begin[e + 1, 0] = max(begin[e + 1, 0], begin[e, 0])
            begin[e + 1, 1] = max(begin[e + 1, 1], begin[e, 1])
        stack[0, 0], stack[0, 1], stack[0, 2], visited[0] = 0, 0, 1, 1
        while True:
            state, e = stack[depth, 0], stack[depth, 1]
            downs = begin[state + 1, 0] - begin[state, 0]
            if e == downs + begin[state + 1, 1] - begin[state, 1]:
                if stack[depth, 2] == visited[state]:
                    break
                depth -= 1
                stack[depth, 2] = min(stack[depth, 2], stack[depth + 1, 2])
                watch.tick(300)
                continue
            stack[depth, 1] += 1
            target = down[begin[state, 0] + e] if e < downs else up[begin[state, 1] + e - downs]
            if visited[target]:
                stack[depth, 2] = min(stack[depth, 2], visited[target])
            else:
                clock += 1
                depth += 1
                stack[depth, 0], stack[depth, 1] = <int32_t>target, 0
                stack[depth, 2] = visited[target] = <int32_t>clock
    return depth == 0 and clock == size
