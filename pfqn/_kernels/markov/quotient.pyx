"""The chain whose states are the blocks of a partition, if that is a lumping in exact numbers."""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free, qsort

from pfqn._kernels.common.keys cimport Buffer, KeyTable, append, hashed
from pfqn._kernels.common.runtime cimport Watch, prefetch

cdef enum:
    AHEAD = 16
    SHORT = 32  # the most arcs that are sorted by insertion

cdef struct Arc:
    int64_t key  # the label, and below it the target's block
    int32_t rate


@cython.final
cdef class Sums:
    """Rates are known by their numbers. `add` gives that of a sum, and is asked once for each."""

    cdef object add
    cdef KeyTable pairs
    cdef Buffer results

    def __cinit__(self, add):
        self.add, self.pairs = add, KeyTable(1)

    def __dealloc__(self):
        free(self.results.data)

    cdef inline int32_t of(self, int32_t a, int32_t b) except -1 nogil:
        cdef uint64_t key = <uint64_t>a << 32 | <uint64_t>b
        cdef int64_t k = self.pairs.number(&key, hashed(&key, 1))
        cdef int32_t total
        if <size_t>(4 * k) == self.results.size:
            with gil:
                total = self.add(a, b)
            (<int32_t*>append(&self.results, 4))[0] = total
        return (<int32_t*>self.results.data)[k]


def quotient(arcs, const int32_t[::1] blocks, add):
    """The starts, targets, labels and rates of its arcs; or None if the members of a block differ.

    Blocks must be numbered in the order of their first states. Arcs with one label and one target
    are merged, and hidden ones (label 0) within a block are dropped.
    """
    cdef const int64_t[::1] starts = arcs.starts
    cdef const int32_t[::1] targets = arcs.targets, labels = arcs.labels, rates = arcs.rates
    cdef int64_t total = targets.shape[0], s, e, k, length, first, count = 0
    cdef int64_t[::1] new_starts = np.zeros(blocks.shape[0] + 1, np.int64)
    cdef int32_t[:, ::1] found = np.empty((3, total), np.int32)
    cdef int64_t[::1] room = np.empty(2 * np.diff(starts).max() + 2, np.int64)
    cdef Arc* row = <Arc*>&room[0]
    cdef Sums sums = Sums(add)
    cdef Watch watch = Watch()
    cdef bint differs = False
    with nogil:
        for s in range(blocks.shape[0]):
            length = 0
            for e in range(starts[s], starts[s + 1]):
                if e + AHEAD < total:
                    prefetch(&blocks[targets[e + AHEAD]])
                if labels[e] or blocks[targets[e]] != blocks[s]:
                    row[length] = Arc(<int64_t>labels[e] << 32 | blocks[targets[e]], rates[e])
                    length += 1
            length, first = merged(row, length, sums), new_starts[blocks[s]]
            if blocks[s] == count:
                count += 1
                new_starts[count] = first + length
                for k in range(length):
                    found[0, first + k] = row[k].key & 0x7FFFFFFF
                    found[1, first + k] = row[k].key >> 32
                    found[2, first + k] = row[k].rate
            else:
                differs = new_starts[blocks[s] + 1] - first != length
                for k in range(0 if differs else length):
                    e = first + k
                    differs |= row[k].key != <int64_t>found[1, e] << 32 | found[0, e]
                    differs |= row[k].rate != found[2, e]
                if differs:
                    break
            watch.tick(50.0 * (1 + starts[s + 1] - starts[s]))
    if differs:
        return None
    return np.asarray(new_starts)[:count + 1], *np.asarray(found)[:, :new_starts[count]]


cdef inline int64_t merged(Arc* row, int64_t length, Sums sums) except -1 nogil:
    """Sort the arcs, add up those with one key, and give how many are left."""
    cdef int64_t k, j, kept = 0
    cdef Arc arc
    if length > SHORT:
        qsort(row, length, sizeof(Arc), by_key)
    for k in range(1, length):
        arc, j = row[k], k
        while j and row[j - 1].key > arc.key:
            row[j] = row[j - 1]
            j -= 1
        row[j] = arc
    for k in range(length):
        if kept and row[kept - 1].key == row[k].key:
            row[kept - 1].rate = sums.of(row[kept - 1].rate, row[k].rate)
        else:
            row[kept] = row[k]
            kept += 1
    return kept


cdef int by_key(const void* a, const void* b) noexcept nogil:
    return ((<Arc*>a).key > (<Arc*>b).key) - ((<Arc*>a).key < (<Arc*>b).key)
