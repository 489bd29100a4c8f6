"""The events of a process in packed states, from the rows of markov/process_encoding.py."""

import numpy as np

cimport cython
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free

from pfqn._kernels.common.formulas cimport Formulas
from pfqn._kernels.common.keys cimport Buffer, append, copy, hand_over
from pfqn._kernels.common.packing cimport Field, Span, add, get, rows_of
from pfqn._kernels.common.runtime cimport Watch

cdef struct Rule:
    int64_t when   # a program, as is the rate
    int64_t rate
    Span changes

# The count must end between 0 and `most`. Without a limit of the user's, that is the field's own.
cdef struct Change:
    int64_t field
    int64_t step
    int64_t most
    int64_t is_limit


@cython.final
cdef class ProcessEvents:
    cdef object encoding
    cdef Formulas formulas
    cdef const Field* fields
    cdef const Rule* rules
    cdef const Change* changes
    cdef int64_t size, words
    cdef Buffer found

    def __cinit__(self, encoding):
        self.encoding, self.words = encoding, encoding.words
        self.size = len(encoding.dynamics.rules)
        self.formulas = Formulas(encoding, encoding.fields)
        self.fields = <const Field*>rows_of(encoding.fields, sizeof(Field))
        self.rules = <const Rule*>rows_of(encoding.rules, sizeof(Rule))
        self.changes = <const Change*>rows_of(encoding.changes, sizeof(Change))

    def __dealloc__(self):
        free(self.found.data)

    cdef double rate(self, const uint64_t* state, int64_t k) except -1 nogil:
        """What rounding could have spoilt goes to the exact evaluator, which words the errors."""
        cdef const Change* change
        cdef int64_t c, count
        cdef bint overflows = False
        for c in range(self.rules[k].changes.first, self.rules[k].changes.end):
            change = self.changes + c
            count = get(state, self.fields + change.field) + change.step
            if count < 0 or count > change.most and change.is_limit:
                return 0
            overflows |= count > change.most
        cdef long double value = self.formulas.run(state, self.rules[k].when)
        if value == 0:
            return 0
        if value == value:
            value = self.formulas.run(state, self.rules[k].rate)
        if value == 0 or 1e-300 < value < 1e300 and not overflows:
            return <double>value
        with gil:
            counts = tuple([get(state, self.fields + c) for c in range(len(self.encoding.fields))])
            return self.encoding.exact_rate(k, counts, overflows)

    def listed(self, const uint64_t[:, ::1] states):
        """Each event's rate and next state, and where those of each state end."""
        cdef int64_t[::1] ends = np.zeros(states.shape[0] + 1, np.int64)
        cdef int64_t s, k, c
        cdef uint64_t* event
        cdef double rate
        with nogil:
            for s in range(states.shape[0]):
                ends[s + 1] = ends[s]
                for k in range(self.size):
                    rate = self.rate(&states[s, 0], k)
                    if rate == 0:
                        continue
                    event = <uint64_t*>append(&self.found, 8 * (self.words + 1))
                    (<double*>event)[0] = rate
                    copy(event + 1, &states[s, 0], self.words)
                    for c in range(self.rules[k].changes.first, self.rules[k].changes.end):
                        add(event + 1, self.fields + self.changes[c].field, self.changes[c].step)
                    ends[s + 1] += 1
        return hand_over(&self.found, np.uint64), ends

    def tally(self, const uint64_t[:, ::1] states, const double[::1] chances):
        """The mean rate of each rule."""
        cdef long double[::1] sums = np.zeros(self.size, np.longdouble)
        cdef Watch watch = Watch()
        cdef int64_t s, k
        with nogil:
            for s in range(states.shape[0]):
                for k in range(self.size):
                    sums[k] += <long double>chances[s] * self.rate(&states[s, 0], k)
                watch.tick(200.0 * self.size)
        return np.asarray(sums)
