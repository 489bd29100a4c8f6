"""Breadth-first generation of a chain from packed states.

The chain is kept as its jump probabilities, in two flat lists of (source, target, probability)
that are sorted by source: the arcs to later states, and those to earlier ones. Sweeps over such
lists have no short inner loops to mispredict.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free

from pfqn._kernels.markov.events cimport Events
from pfqn._kernels.common.keys cimport Buffer, KeyTable, append, hand_over, hashed
from pfqn._kernels.markov.orbits cimport Orbits
from pfqn._kernels.common.runtime cimport Watch, prefetch
from pfqn._kernels.common.views cimport start_of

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
        """The first states are the `starts`, which must all differ.

        Without `events`, the caller lists them for `absorb`.
        """
        cdef uint64_t[:, ::1] first = np.array(starts, ndmin=2)
        cdef Py_ssize_t k
        self.events, self.orbits, self.words = events, orbits, first.shape[1]
        self.table = KeyTable(self.words)
        self.repeats = events is None or orbits is not None or events.encoding.repeats_arcs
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
        cdef int64_t count
        cdef double work = 0
        cdef Watch watch = Watch()
        with nogil:
            while self.expanded < min(self.table.count, last) and work < most_work:
                count = min(<int64_t>BATCH, min(self.table.count, last) - self.expanded)
                self.events.list(self.key(self.expanded), count, ends, self.orbits)
                self.record(<uint64_t*>self.events.found.data, ends, count)
                work += (ends[count] + count) * self.words
                watch.tick(100.0 * (ends[count] * self.words + count * self.events.size))

    def between(self, int64_t first, int64_t end):
        """A copy of some states, whose events another thread can list."""
        return np.array(<uint64_t[:end - first, :self.words]><uint64_t*>self.key(first))

    def absorb(self, uint64_t[::1] found, const int64_t[::1] ends):
        """Expand the next states, from their listed events."""
        cdef int64_t k = 0, count = ends.shape[0] - 1
        cdef uint64_t* events = <uint64_t*>start_of[uint64_t](found)
        with nogil:
            while k < count:
                self.record(events, &ends[k], min(<int64_t>BATCH, count - k))
                k += BATCH

    cdef inline const uint64_t* key(self, int64_t number) noexcept nogil:
        return <uint64_t*>self.table.keys.data + number * self.words

    cdef int record(self, uint64_t* found, const int64_t* ends, int64_t count) except -1 nogil:
        cdef int64_t k, e, before, side, stride = self.words + 1, source, target, slot
        cdef double* rates = <double*>found
        cdef int64_t events = ends[count] - ends[0]
        cdef double outflow
        cdef Buffer* lists
        self.buffers[NUMBERS].size = 0
        cdef int64_t* numbers = <int64_t*>append(&self.buffers[NUMBERS], 8 * events + 8) - ends[0]
        for e in range(ends[0], ends[count]):
            numbers[e] = hashed(found + e * stride + 1, self.words)
            prefetch(self.table.slots + (numbers[e] & self.table.mask))
        for e in range(ends[0], ends[count]):
            slot = self.table.slots[numbers[e] & self.table.mask]
            prefetch(self.key(slot))
        for e in range(ends[0], ends[count]):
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


def leads_back(Py_ssize_t size, forward, backward, int sweeps):
    """Whether so many sweeps show that every state leads back to state 0, which leads to all."""
    cdef const int32_t[::1] up_sources = forward[0], up = forward[1]
    cdef const int32_t[::1] down_sources = backward[0], down = backward[1]
    cdef unsigned char[::1] returns = np.zeros(size, np.uint8)
    cdef Py_ssize_t e, known = 1, before = 0
    returns[0] = 1
    while before < known < size and sweeps:
        with nogil:
            for e in range(down.shape[0]):
                returns[down_sources[e]] |= returns[down[e]]
            for e in range(up.shape[0] - 1, -1, -1):
                returns[up_sources[e]] |= returns[up[e]]
        before, known, sweeps = known, np.count_nonzero(returns), sweeps - 1
    return known == size
