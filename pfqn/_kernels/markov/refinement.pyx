"""The coarsest lumping of a chain, by partition refinement (Valmari and Franceschinis 2010).

A block that has been used to split the others is used again only in its smaller parts, so each arc
is looked at O(log n) times. States are grouped by a three-way quicksort, whose expected work is
bounded by the entropy of the split; the whole takes O(m log n).

Weights are residues modulo a prime below 2**31. Sums that differ there do differ, so no block is
split wrongly. `quotient.pyx` checks in exact numbers that none was left whole by accident.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

from pfqn._kernels.common.runtime cimport Watch, prefetch
from pfqn._kernels.common.views cimport start_of

cdef enum:
    AHEAD = 8  # how far before its use a state's memory is asked for
    BATCH = 16

cdef struct Incoming:
    int32_t source
    uint32_t weight

cdef struct State:
    uint64_t total  # of its arcs into the splitter; 0 if it has none
    int32_t block
    int32_t position

# The members from `first` to `marked` have arcs into the splitter.
cdef struct Block:
    int32_t first
    int32_t marked
    int32_t end
    int32_t is_waiting

cdef struct Member:
    int32_t state
    uint32_t key


def coarsest(arcs, const int64_t[::1] factors, const int64_t[::1] residues, int64_t prime, initial):
    """Each state's block, in the coarsest lumping that refines the `initial` blocks.

    An arc weighs the factor of its label times the residue of its rate. Those of label 0 are
    hidden: they count only if they leave their block. Blocks are numbered from 0, with no gaps.
    """
    cdef Partition partition = Partition(np.ascontiguousarray(initial, np.int32), prime)
    partition.reverse(arcs.starts, arcs.targets, arcs.labels, arcs.rates, factors, residues)
    with nogil:
        partition.refine()
    return partition.blocks_of_states()


@cython.final
cdef class Partition:
    cdef list memory
    cdef Watch watch
    cdef int64_t size, count, waiting_count
    cdef uint64_t prime, chance
    cdef int64_t* starts
    cdef Incoming* incoming
    cdef State* states
    cdef Block* blocks
    cdef Member* members  # the states, block by block
    cdef unsigned char* is_alone
    cdef int32_t* waiting
    cdef int32_t* touched
    cdef int32_t* touched_blocks

    def __cinit__(self, const int32_t[::1] initial, int64_t prime):
        cdef int32_t s, b, end = 0
        cdef Block* block
        self.memory, self.watch, self.prime, self.size = [], Watch(), prime, initial.shape[0]
        self.states = <State*>self.zeros(self.size, sizeof(State))
        self.blocks = <Block*>self.zeros(self.size, sizeof(Block))
        self.members = <Member*>self.zeros(self.size, sizeof(Member))
        self.is_alone = <unsigned char*>self.zeros(self.size, 1)
        self.waiting = <int32_t*>self.zeros(self.size, 4)
        self.touched = <int32_t*>self.zeros(self.size, 4)
        self.touched_blocks = <int32_t*>self.zeros(self.size, 4)
        for s in range(self.size):
            if not 0 <= initial[s] < self.size:
                raise ValueError("A block has no such number.")
            self.blocks[initial[s]].end += 1
            self.count = max(self.count, initial[s] + 1)
        for b in range(self.count):
            if self.blocks[b].end == 0:
                raise ValueError("A block has no state.")
            self.blocks[b], end = Block(end, end, end, 0), end + self.blocks[b].end
            self.wait(b)
        for s in range(self.size):
            block = self.blocks + initial[s]
            self.states[s] = State(0, initial[s], block.end)
            self.members[block.end].state = s
            block.end += 1

    cdef void* zeros(self, int64_t count, int64_t size) except NULL:
        """Memory that lasts as long as the partition."""
        cdef int64_t[::1] words = np.zeros(count * size // 8 + 1, np.int64)
        self.memory.append(words)
        return &words[0]

    cdef int reverse(
        self, const int64_t[::1] starts, const int32_t[::1] targets, const int32_t[::1] labels,
        const int32_t[::1] rates, const int64_t[::1] factors, const int64_t[::1] residues,
    ) except -1:
        """List the arcs by target. A loop takes back the weight of a state's hidden arcs."""
        cdef const int32_t* heads = start_of[int32_t](targets)
        cdef int64_t s, e, arcs = targets.shape[0]
        cdef uint64_t weight, hidden
        cdef int64_t* ends = <int64_t*>self.zeros(self.size + 2, 8) + 1
        with nogil:
            for s in range(self.size):
                hidden = 0
                for e in range(starts[s], starts[s + 1]):
                    ends[heads[e] + 1] += 1
                    hidden |= labels[e] == 0
                ends[s + 1] += hidden
                self.watch.tick(10.0 * (starts[s + 1] - starts[s]))
            for s in range(self.size):
                ends[s + 1] += ends[s]
        self.incoming = <Incoming*>self.zeros(ends[self.size], sizeof(Incoming))
        with nogil:
            for s in range(self.size):
                hidden = 0
                for e in range(starts[s], starts[s + 1]):
                    if e + AHEAD < arcs:
                        prefetch(self.incoming + ends[heads[e + AHEAD]])
                    weight = <uint64_t>(factors[labels[e]] * residues[rates[e]]) % self.prime
                    self.incoming[ends[heads[e]]] = Incoming(s, weight)
                    ends[heads[e]] += 1
                    if labels[e] == 0:
                        hidden += self.prime - weight
                if hidden:
                    self.incoming[ends[s]] = Incoming(s, hidden % self.prime)
                    ends[s] += 1
                self.watch.tick(50.0 * (starts[s + 1] - starts[s]))
        self.starts = ends - 1
        return 0

    cdef inline void wait(self, int32_t b) noexcept nogil:
        self.blocks[b].is_waiting = True
        self.waiting[self.waiting_count] = b
        self.waiting_count += 1

    cdef int refine(self) except -1 nogil:
        """The newest blocks go first. Most are tiny, so several are fetched from memory at once."""
        cdef int32_t[BATCH] splitters
        cdef int64_t b, k, count
        cdef Block* block
        while self.waiting_count and self.count < self.size:
            count = min(<int64_t>BATCH, self.waiting_count)
            for b in range(count):
                self.waiting_count -= 1
                splitters[b] = self.waiting[self.waiting_count]
                prefetch(self.starts + self.first_of(splitters[b]))
            for b in range(count):
                prefetch(self.incoming + self.starts[self.first_of(splitters[b])])
            for b in range(count):
                block = self.blocks + splitters[b]
                if b and block.end - block.first > BATCH:  # the new small ones may split it first
                    self.wait(splitters[b])
                    continue
                block.is_waiting = False
                for k in range(self.mark(self.weigh(block.first, block.end))):
                    self.split(self.touched_blocks[k])
        return 0

    cdef inline int32_t first_of(self, int32_t b) noexcept nogil:
        return self.members[self.blocks[b].first].state

    cdef inline int64_t weigh(self, int64_t first, int64_t end) except -1 nogil:
        """Add up the arcs into some members, and count the states that they come from."""
        cdef int64_t k, e, t, count = 0
        cdef State* source
        for k in range(first, end):
            if k + AHEAD < end:
                prefetch(self.starts + self.members[k + AHEAD].state)
                prefetch(self.incoming + self.starts[self.members[k + AHEAD // 2].state])
            t = self.members[k].state
            for e in range(self.starts[t], self.starts[t + 1]):
                if not self.is_alone[self.incoming[e].source]:
                    source = self.states + self.incoming[e].source
                    if source.total == 0:
                        self.touched[count] = self.incoming[e].source
                        count += 1
                    source.total += self.incoming[e].weight + self.prime
            self.watch.tick(100.0 * (1 + self.starts[t + 1] - self.starts[t]))
        return count

    cdef inline int64_t mark(self, int64_t touched) except -1 nogil:
        """Move the touched states to the front of their blocks, and count those blocks."""
        cdef int64_t k, count = 0
        cdef int32_t other
        cdef uint32_t key
        cdef State* state
        cdef Block* block
        for k in range(touched):
            if k + AHEAD < touched:
                prefetch(self.states + self.touched[k + AHEAD])
                state = self.states + self.touched[k + AHEAD // 2]
                prefetch(self.members + state.position)
                prefetch(self.blocks + state.block)
            state = self.states + self.touched[k]
            key, state.total = state.total % self.prime, 0
            if key == 0:
                continue
            block = self.blocks + state.block
            if block.marked == block.first:
                self.touched_blocks[count] = state.block
                count += 1
            other = self.members[block.marked].state
            self.members[state.position].state = other
            self.states[other].position = state.position
            self.members[block.marked] = Member(self.touched[k], key)
            state.position = block.marked
            block.marked += 1
            self.watch.tick(100)
        return count

    cdef inline int split(self, int32_t b) except -1 nogil:
        """Make a block of each group of marked members with one key. The rest stay in `b`."""
        cdef Block* block = self.blocks + b
        cdef int32_t first = block.first, marked = block.marked, new = self.count, largest = b, c
        block.first = marked
        self.group(b, first, marked)
        block.marked = block.first
        if block.end - block.first == 1:
            self.is_alone[self.members[block.first].state] = True
        if not block.is_waiting:
            for c in range(new, self.count):
                if self.length(c) > self.length(largest):
                    largest = c
            if largest != b:
                self.wait(b)
        for c in range(new, self.count):
            if c != largest:
                self.wait(c)
        return 0

    cdef inline int32_t length(self, int32_t b) noexcept nogil:
        return self.blocks[b].end - self.blocks[b].first

    cdef int group(self, int32_t b, int32_t first, int32_t end) except -1 nogil:
        cdef Member* members = self.members
        cdef int32_t low, high, k
        cdef uint32_t pivot
        while first < end:
            self.chance = self.chance * 6364136223846793005ULL + 1442695040888963407ULL
            pivot = members[first + (((self.chance >> 32) * <uint64_t>(end - first)) >> 32)].key
            low, k, high = first, first, end
            while k < high:
                if members[k].key == pivot:
                    k += 1
                elif members[k].key < pivot:
                    members[k], members[low] = members[low], members[k]
                    low, k = low + 1, k + 1
                else:
                    high -= 1
                    members[k], members[high] = members[high], members[k]
            self.watch.tick(20.0 * (end - first))
            self.enrol(b if self.length(b) == 0 else self.count, low, high)
            if low - first < end - high:
                self.group(b, first, low)
                first = high
            else:
                self.group(b, high, end)
                end = low
        return 0

    cdef inline void enrol(self, int32_t b, int32_t first, int32_t end) noexcept nogil:
        cdef int32_t k
        self.count += b == self.count
        self.blocks[b] = Block(first, first, end, self.blocks[b].is_waiting)
        for k in range(first, end):
            self.states[self.members[k].state] = State(0, b, k)
        if end - first == 1:
            self.is_alone[self.members[first].state] = True

    cdef object blocks_of_states(self):
        """Numbered in the order of their first states."""
        cdef int32_t[::1] found = np.empty(self.size, np.int32)
        cdef int32_t[::1] numbers = np.full(self.count, -1, np.int32)
        cdef int32_t s, count = 0
        for s in range(self.size):
            if numbers[self.states[s].block] < 0:
                numbers[self.states[s].block] = count
                count += 1
            found[s] = numbers[self.states[s].block]
        return np.asarray(found)
