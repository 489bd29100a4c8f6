"""Replacing a state by one representative of the states that a symmetry makes equivalent.

Any rule that stays within the orbit gives a chain that lumps correctly. One that always picks
the same member merely gives the smallest such chain.
"""

import numpy as np

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from pfqn._kernels.common.keys cimport copy, hashed
from pfqn._kernels.common.packing cimport Arc, Field, Node, Pair, Queue, add, get, rows_of


cdef inline uint64_t tag(int64_t role, int64_t who, int64_t which, int64_t value) noexcept nogil:
    cdef uint64_t[2] key
    key[0], key[1] = role + 8 * who + (which << 32), value
    return hashed(key, 2) * hashed(key, 1) if value else 0


cdef class Orbits:
    """`images` are permutations of the stations, the identity among them, that keep the order
    within each set of twins. `twins` lists those sets one after the other, from `twin_starts`.
    `kind` is the same for twins, and only for them. The network must have one class, and no lines.
    """

    def __cinit__(self, encoding, images, twins, twin_starts, kind):
        self.encoding = encoding
        self.fields = <const Field*>rows_of(encoding.fields, sizeof(Field))
        self.nodes = <const Node*>rows_of(encoding.nodes, sizeof(Node))
        self.pairs = <const Pair*>rows_of(encoding.pairs, sizeof(Pair))
        self.arcs = <const Arc*>rows_of(encoding.arcs, sizeof(Arc))
        self.queues = <const Queue*>rows_of(encoding.queues, sizeof(Queue))
        self.size, self.words = len(encoding.nodes), encoding.words
        self.arc_count = len(encoding.arcs)
        self.counts_only = len(encoding.fields) == self.size
        self.images, self.twins, self.twin_starts, self.kind = images, twins, twin_starts, kind
        between = np.full((self.size + 1, self.size + 1), -1)
        between[encoding.arcs[:, 0], encoding.arcs[:, 1]] = np.arange(self.arc_count)
        self.arc_between = between
        self.orders = np.tile(np.arange(self.size + 1), (3, 1))
        self.scratch = np.zeros((4, self.words + 8), np.uint64)
        self.marks = np.zeros(self.size + 1, np.uint64)

    def represented(self, const uint64_t[:, ::1] states):
        """How many states these stand for, if the twins' marks tell all unlike ones apart."""
        cdef double total = 0
        cdef Py_ssize_t k
        for k in range(states.shape[0]):
            copy(&self.scratch[3, 0], &states[k, 0], self.words)
            total += self.reduce(&self.scratch[3, 0])
        return total

    cdef double reduce(self, uint64_t* state) noexcept nogil:
        """Make the state its orbit's representative. Returns the size of the orbit."""
        cdef uint64_t* best = &self.scratch[0, 0]
        cdef uint64_t* image = &self.scratch[1, 0]
        cdef int64_t* order = &self.orders[0, 0]
        cdef int64_t* to = &self.orders[1, 0]
        cdef int64_t* leader = &self.orders[2, 0]
        cdef int64_t g, i, w, ties = 0, count = self.images.shape[0], gap
        cdef double arrangements = self.sort_twins(state, order)
        cdef bint reorder = self.twins.shape[0] and count > 1 and not self.counts_only
        for g in range(count):
            # Position i takes station order[images[g, i]]. Job counts decide most comparisons.
            gap = -1 if g == 0 else 0
            i = 0
            while gap == 0 and i < self.size:
                gap = get(state, self.fields + order[self.images[g, i]]) - leader[i]
                i += 1
            if gap > 0:
                continue
            for i in range(self.size):
                to[order[self.images[g, i]]] = i
                leader[i] = get(state, self.fields + order[self.images[g, i]])
            self.permute(image, state, to)
            if reorder:  # the marks name the other stations, which have now moved
                self.sort_twins(image, to)
                for i in range(self.size):
                    self.marks[to[i]] = i
                for i in range(self.size):
                    to[i] = self.marks[i]
                copy(&self.scratch[2, 0], image, self.words)
                self.permute(image, &self.scratch[2, 0], to)
            w = 0
            while gap == 0 and w < self.words:
                gap = (image[w] > best[w]) - (image[w] < best[w])
                w += 1
            if gap < 0:
                copy(best, image, self.words)
                ties = 0
            ties += gap <= 0
        copy(state, best, self.words)
        return arrangements * count / ties

    cdef double sort_twins(self, const uint64_t* state, int64_t* order) noexcept nogil:
        """order[i] is the twin that belongs at position i. Returns the distinct arrangements."""
        cdef int64_t group, begin, end, k, m, station, run
        cdef double arrangements = 1
        for k in range(self.size):
            order[k] = k
        if self.twins.shape[0]:
            self.mark(state)
        for group in range(self.twin_starts.shape[0] - 1):
            begin, end, run = self.twin_starts[group], self.twin_starts[group + 1], 1
            for k in range(begin + 1, end):
                station, m = self.twins[k], k
                while m > begin and self.marks[order[self.twins[m - 1]]] > self.marks[station]:
                    order[self.twins[m]] = order[self.twins[m - 1]]
                    m -= 1
                order[self.twins[m]] = station
            for k in range(begin + 1, end):
                m = self.marks[order[self.twins[k]]] == self.marks[order[self.twins[k - 1]]]
                run = run + 1 if m else 1
                arrangements *= (k - begin + 1.0) / run
        return arrangements

    cdef void mark(self, const uint64_t* state) noexcept nogil:
        """For each station, its job count, followed by a hash of all else that concerns it."""
        cdef int64_t i, a, p, value, code
        cdef const Pair* node
        cdef const Arc* arc
        cdef const Queue* queue
        memset(&self.marks[0], 0, 8 * (self.size + 1))
        for i in range(0 if self.counts_only else self.size):
            node = self.pairs + i
            if node.own_phase >= 0:
                self.marks[i] += tag(0, 0, 0, get(state, self.fields + node.own_phase))
            for p in range(node.job_phases if node.unbound >= 0 else 0):
                self.marks[i] += tag(0, 0, p, get(state, self.fields + node.unbound + p))
            for a in range(node.arcs.first, node.arcs.end):
                arc = self.arcs + a
                code = self.kind[arc.target] if arc.target != i else self.size + 1
                for p in range(-1, 0 if arc.bound < 0 else node.job_phases):
                    if p >= 0 or arc.held >= 0:
                        value = get(state, self.fields + (arc.held if p < 0 else arc.bound + p))
                        self.marks[i] += tag(1, code, p + 1, value)
                        self.marks[arc.target] += tag(2, self.kind[i], p + 1, value)
            queue = self.queues + max(self.nodes[i].queue, 0)
            for p in range(queue.length if self.nodes[i].queue >= 0 else 0):
                code = get(state, self.fields + queue.start + p)
                if code == 0:
                    break
                self.marks[self.arcs[code - 1].sender] += tag(3, self.kind[i], p, 1)
                self.marks[i] += tag(4, self.kind[self.arcs[code - 1].sender], p, 1)
        for i in range(self.size):
            self.marks[i] = (<uint64_t>get(state, self.fields + i) << 33) | (self.marks[i] >> 31)

    cdef void permute(self, uint64_t* out, const uint64_t* state, const int64_t* to) noexcept nogil:
        """The state in which station to[i] is as station i is now."""
        cdef int64_t i, a, p, code, queue
        cdef const Field* f = self.fields
        cdef const Pair* node
        cdef const Pair* twin
        cdef const Arc* arc
        cdef const Arc* other
        memset(out, 0, 8 * self.words)
        for i in range(self.size):
            add(out, f + to[i], get(state, f + i))
        for i in range(0 if self.counts_only else self.size):
            node, twin = self.pairs + i, self.pairs + to[i]
            if node.own_phase >= 0:
                add(out, f + twin.own_phase, get(state, f + node.own_phase))
            for p in range(node.job_phases if node.unbound >= 0 else 0):
                add(out, f + twin.unbound + p, get(state, f + node.unbound + p))
            for a in range(node.arcs.first, node.arcs.end):
                arc = self.arcs + a
                other = self.arcs + self.arc_between[to[i], to[arc.target]]
                if arc.held >= 0:
                    add(out, f + other.held, get(state, f + arc.held))
                for p in range(0 if arc.bound < 0 else node.job_phases):
                    add(out, f + other.bound + p, get(state, f + arc.bound + p))
            queue = self.nodes[i].queue
            for p in range(self.queues[queue].length if queue >= 0 else 0):
                code = get(state, f + self.queues[queue].start + p)
                if code == 0:
                    break
                code = self.arc_between[to[self.arcs[code - 1].sender], to[i]] + 1
                add(out, f + self.queues[self.nodes[to[i]].queue].start + p, code)
