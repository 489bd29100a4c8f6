"""The steps of a uniformized chain, and the law of some labels of its states after each.

The arcs into HEIGHT states at a time are stored side by side, and padded to the same number, so the
inner loop has independent sums and few branches. Chains have few distinct chances, so an arc has
only the code of its own: it takes 6 bytes in place of 12.

If the states are sorted, neighbours mostly have arcs from neighbours. A slice is then a few
diagonals, each with HEIGHT adjacent sources and one of a few patterns of chances. That takes about
1 byte for an arc, and whole vector registers.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from pfqn._kernels.common.keys cimport KeyTable, hand_over, hashed
from pfqn._kernels.common.loops cimport Diagonals
from pfqn._kernels.common.runtime cimport Watch, flush_subnormals, restore_mode, selected

cdef enum:
    HEIGHT = 8             # the LANES of the inner loops
    PIECE = 256
    MOST_DIAGONALS = 64    # in one slice
    MOST_PATTERNS = 16384
    SEEN = 4096

ctypedef fused code_t:
    uint16_t
    uint32_t


cdef inline uint32_t coded(KeyTable table, double value) except? 0 nogil:
    cdef uint64_t bits = 0
    memcpy(&bits, &value, 8)
    return <uint32_t>table.number(&bits, hashed(&bits, 1))


cdef inline double snapped(double* seen, double value) noexcept nogil:
    """One rate comes with several roundings. Give the one that is in `seen`, if any is."""
    cdef uint64_t bits = 0
    memcpy(&bits, &value, 8)
    bits >>= 20
    seen += hashed(&bits, 1) % SEEN
    if not (seen[0] - value <= 4.5e-16 * value and value - seen[0] <= 4.5e-16 * value):
        seen[0] = value
    return seen[0]


cdef aligned(values):
    """A copy in which each HEIGHT numbers fill one line of the cache."""
    room = np.empty(len(values) + HEIGHT)
    first = -room.ctypes.data // 8 % HEIGHT
    room[first:first + len(values)] = values
    return room[first:first + len(values)]


@cython.final
cdef class Stepper:
    """An arc of the `lists` of (sources, targets, weights) is taken with the chance
    `weight * scales[source]`, and `stays` are the chances of no move.

    `groups` give each state a number in each of their rows. A number stands for the labels
    `members[edges[number]:edges[number + 1]]`. A step can be divided into so many `parts`.
    Here each state has the number `places[state]`, which `start` and `groups` already follow.
    """

    cdef int64_t size, slices, parts
    cdef int64_t[::1] starts
    cdef int32_t[::1] sources
    cdef object codes
    cdef void* code_data
    cdef bint is_narrow
    cdef readonly bint has_diagonals
    cdef int32_t[:, ::1] diagonals
    cdef double[::1] values
    cdef double[:, ::1] vectors, sums
    cdef int32_t[:, ::1] kinds  # by slice and group: which HEIGHT of the `numbers` it has
    cdef int32_t[::1] numbers
    cdef const int64_t[::1] edges, members
    cdef int current

    def __init__(self, start, lists, scales, stays, places, groups, edges, members, int64_t parts):
        self.size, self.parts = len(start), parts
        self.slices = (self.size + HEIGHT - 1) // HEIGHT
        # A diagonal may jut out at either end.
        self.vectors = aligned(np.zeros(2 * (self.slices + 2) * HEIGHT)).reshape(2, -1)
        self.mass[:] = start
        self.find_kinds(np.pad(groups, ((0, 0), (0, self.slices * HEIGHT - self.size))))
        self.edges, self.members = edges, members
        width = len(self.numbers) + (len(edges) // HEIGHT + 2) * HEIGHT
        self.sums = aligned(np.zeros(parts * width)).reshape(parts, width)
        self.lay_out(lists, scales, stays, places)
        self.find_diagonals()

    cdef find_kinds(self, const int32_t[:, ::1] groups):
        """Slices with the same numbers are added up side by side, and told apart only then."""
        cdef KeyTable table = KeyTable(HEIGHT // 2)
        cdef uint64_t[HEIGHT] key
        cdef int64_t g, s
        self.kinds = np.empty((self.slices, groups.shape[0]), np.int32)
        for g in range(groups.shape[0]):
            for s in range(self.slices):
                memcpy(&key[0], &groups[g, s * HEIGHT], 4 * HEIGHT)
                self.kinds[s, g] = table.number(&key[0], hashed(&key[0], HEIGHT // 2))
        self.numbers = hand_over(&table.keys, np.int32)

    cdef lay_out(
        self, lists, const double[::1] scales, const double[::1] stays, const int32_t[::1] places
    ):
        """Each slice has a row for the stays, and then one for each arc."""
        cdef int32_t[::1] filled = np.zeros(self.slices * HEIGHT, np.int32)
        cdef const int32_t[::1] sources, targets
        cdef const double[::1] weights
        cdef double[::1] seen = np.zeros(SEEN)
        cdef KeyTable table = KeyTable(1)
        cdef Watch watch = Watch()
        cdef int64_t e, j, place
        for _, targets, _ in lists:
            for e in range(targets.shape[0]):
                filled[places[targets[e]]] += 1
        widths = 1 + np.asarray(filled).reshape(-1, HEIGHT).max(axis=1)
        self.starts = np.append(0, np.cumsum(widths, dtype=np.int64) * HEIGHT)
        self.sources = np.zeros(self.starts[self.slices], np.int32)
        cdef uint32_t[::1] codes = np.zeros(self.starts[self.slices], np.uint32)
        coded(table, 0)
        for e in range(self.size):
            j = places[e]
            place, filled[j] = self.starts[j // HEIGHT] + j % HEIGHT, 1
            self.sources[place], codes[place] = j, coded(table, stays[e])
        for sources, targets, weights in lists:
            with nogil:
                for e in range(targets.shape[0]):
                    j = places[targets[e]]
                    place = self.starts[j // HEIGHT] + filled[j] * HEIGHT + j % HEIGHT
                    filled[j] += 1
                    self.sources[place] = places[sources[e]]
                    codes[place] = coded(table, snapped(&seen[0], weights[e] * scales[sources[e]]))
                    watch.tick(30.0)
        self.is_narrow = table.count <= 2**16
        self.values = hand_over(&table.keys, np.float64)
        self.codes = np.asarray(codes, np.uint16 if self.is_narrow else np.uint32)
        self.code_data = <void*><size_t>self.codes.ctypes.data

    cdef find_diagonals(self):
        """They replace the rows, if they are at most twice as many."""
        cdef int64_t most = 2 * self.sources.shape[0] // HEIGHT, count = 0, s, e, d, found
        cdef int32_t[:, ::1] diagonals = np.empty((most + MOST_DIAGONALS, 2), np.int32)
        cdef int64_t[::1] starts = np.zeros(self.slices + 1, np.int64)
        cdef const uint16_t* codes = <const uint16_t*>self.code_data
        cdef double[MOST_DIAGONALS * HEIGHT] chances
        cdef KeyTable table = KeyTable(HEIGHT)
        cdef Watch watch = Watch()
        cdef uint64_t* pattern
        cdef int32_t first
        if not self.is_narrow:
            return
        for s in range(self.slices):
            found = 0
            for e in range(self.starts[s], self.starts[s + 1]):
                if not codes[e]:
                    continue
                first, d = self.sources[e] - e % HEIGHT, 0
                while d < found and diagonals[count + d, 0] != first:
                    d += 1
                if d == MOST_DIAGONALS:
                    return
                if d == found:
                    diagonals[count + d, 0], found = first, found + 1
                    memset(&chances[d * HEIGHT], 0, 8 * HEIGHT)
                chances[d * HEIGHT + e % HEIGHT] += self.values[codes[e]]
            for d in range(found):
                pattern = <uint64_t*>&chances[d * HEIGHT]
                diagonals[count + d, 1] = HEIGHT * table.number(pattern, hashed(pattern, HEIGHT))
            starts[s + 1] = count = count + found
            if count > most or table.count > MOST_PATTERNS:
                return
            watch.tick(500.0)
        if count:
            self.diagonals, self.starts = np.array(diagonals[:count]), starts
            self.values, self.has_diagonals = aligned(hand_over(&table.keys, np.float64)), True
            self.sources, self.codes, self.code_data = np.zeros(0, np.int32), None, NULL

    @property
    def mass(self):
        return np.asarray(self.vectors[self.current, HEIGHT:HEIGHT + self.size])

    @property
    def earlier(self):
        """The mass one step ago."""
        return np.asarray(self.vectors[1 - self.current, HEIGHT:HEIGHT + self.size])

    def advance(self, int64_t steps, double[:, ::1] laws, Watch watch):
        """Unless `laws` is None, its rows get the law of the labels before each step."""
        cdef bint observes = laws is not None
        cdef int64_t k
        with nogil:
            for k in range(steps):
                self.step(0, 0, self.slices, &laws[k, 0] if observes else NULL)
                self.current = 1 - self.current
                watch.tick(50.0 + 2 * self.sources.shape[0] + 10 * self.size)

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
        cdef double* totals
        cdef int64_t number, k, stop
        cdef unsigned mode = flush_subnormals()
        if law != NULL:
            memset(sums, 0, 8 * self.sums.shape[1])
        while first < end:  # in pieces, so that the mass is still in the cache when it is added up
            stop = min(first + PIECE, end)
            self.multiply(first, stop)
            if law != NULL:
                selected().add_by_kind(
                    sums,
                    &self.vectors[self.current, (first + 1) * HEIGHT],
                    &self.kinds[first, 0],
                    self.kinds.shape[1],
                    stop - first,
                )
            first = stop
        if law != NULL:
            totals = sums + self.numbers.shape[0]
            for k in range(self.numbers.shape[0]):
                totals[self.numbers[k]] += sums[k]
            for number in range(self.edges.shape[0] - 1):
                for k in range(self.edges[number], self.edges[number + 1]):
                    law[self.members[k]] += totals[number]
        restore_mode(mode)

    cdef void multiply(self, int64_t first, int64_t end) noexcept nogil:
        cdef Diagonals matrix
        if self.has_diagonals:
            matrix = Diagonals(&self.starts[0], &self.diagonals[0, 0], &self.values[0])
            selected().multiply_diagonals(
                &self.vectors[1 - self.current, HEIGHT],
                &self.vectors[self.current, HEIGHT],
                &matrix,
                first,
                end,
            )
        elif self.is_narrow:
            multiply_rows(self, <const uint16_t*>self.code_data, first, end)
        else:
            multiply_rows(self, <const uint32_t*>self.code_data, first, end)


cdef void multiply_rows(
    Stepper self, const code_t* codes, int64_t first, int64_t end
) noexcept nogil:
    cdef const double* before = &self.vectors[self.current, HEIGHT]
    cdef double* after = &self.vectors[1 - self.current, HEIGHT]
    cdef const double* values = &self.values[0]
    cdef const int32_t* sources = &self.sources[0]
    cdef const int64_t* starts = &self.starts[0]
    cdef double[HEIGHT] total
    cdef int64_t s, k, e, row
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
