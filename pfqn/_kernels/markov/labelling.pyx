"""Every event of a closed set of states, kept apart: loops too, and several to one target."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free

from pfqn._kernels.common.keys cimport Buffer, KeyTable, append, hand_over, hashed
from pfqn._kernels.common.runtime cimport Watch, prefetch
from pfqn._kernels.markov.events cimport Events

cdef enum:
    BATCH = 32  # states whose look-ups are in flight together


def events_of(Events events, const uint64_t[:, ::1] states):
    """Where each state's events start, their targets, the numbers of their rates, and the rates."""
    cdef int64_t size = states.shape[0], words = states.shape[1], stride = words + 1
    cdef KeyTable known = KeyTable(words), rates = KeyTable(1)
    cdef int64_t[::1] starts = np.zeros(size + 1, np.int64)
    cdef int64_t[BATCH + 1] ends
    cdef Buffer targets = Buffer(NULL, 0, 0), kinds = Buffer(NULL, 0, 0)
    cdef int64_t first = 0, count, k, e
    cdef const uint64_t* event
    cdef Watch watch = Watch()
    try:
        with nogil:
            for k in range(size):
                known.number(&states[k, 0], hashed(&states[k, 0], words))
                watch.tick(200)
            while first < size:
                count = min(<int64_t>BATCH, size - first)
                events.list(&states[first, 0], count, ends, None)
                for e in range(ends[count]):
                    event = <uint64_t*>events.found.data + e * stride
                    prefetch(known.slots + (hashed(event + 1, words) & known.mask))
                for e in range(ends[count]):
                    event = <uint64_t*>events.found.data + e * stride
                    put(&targets, known.number(event + 1, hashed(event + 1, words)))
                    put(&kinds, rates.number(event, hashed(event, 1)))
                for k in range(1, count + 1):
                    starts[first + k] = starts[first] + ends[k]
                first += count
                watch.tick(200.0 * (ends[count] * words + count * events.size))
        if known.count != size:
            raise ValueError("The states are not a closed set.")
        return (
            np.asarray(starts), hand_over(&targets, np.int32), hand_over(&kinds, np.int32),
            hand_over(&rates.keys, np.float64),
        )
    finally:
        free(targets.data)
        free(kinds.data)


cdef inline int put(Buffer* numbers, int64_t number) except -1 nogil:
    (<int32_t*>append(numbers, 4))[0] = <int32_t>number
    return 0
