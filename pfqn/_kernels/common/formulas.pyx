"""Rates and probabilities that read the state, from the arrays of dynamics/programs.py.

Expressions run in long doubles. One whose value rounding could have spoilt, or that is out of its
range, is NaN here, and is handed back to the exact evaluator, which also words the errors.

A whole value is always exact. One that only rounds to a whole number is moved to its neighbour, so
that a tie between rounded values is never trusted.
"""

import numpy as np

cimport cython
from libc.math cimport NAN, expl, fabsl, floorl, isfinite, logl, nextafterl, powl, sqrtl, tgammal
from libc.stdint cimport int64_t, uint64_t

from pfqn._kernels.common.packing cimport Field, Span, get, rows_of

cdef enum:
    END, NUMBER, COUNT, CHOOSE
    NEG, INV, SQRT, EXP, LOG, FACTORIAL
    ADD, MUL, MIN, MAX, AND, OR, POW, FLOOR, MODULO, BINOMIAL
    LESS, AT_MOST, MORE, AT_LEAST, EQUAL, UNEQUAL

OPERATIONS = {
    "end": END, "number": NUMBER, "count": COUNT, "if": CHOOSE, "neg": NEG, "inv": INV,
    "sqrt": SQRT, "exp": EXP, "log": LOG, "factorial": FACTORIAL, "add": ADD, "mul": MUL,
    "min": MIN, "max": MAX, "and": AND, "or": OR, "pow": POW, "//": FLOOR, "%": MODULO,
    "binomial": BINOMIAL,
    "<": LESS, "<=": AT_MOST, ">": MORE, ">=": AT_LEAST, "==": EQUAL, "!=": UNEQUAL,
}

cdef enum:
    PROBABILITY, POSITIVE, NOT_NEGATIVE

RANGES = {"PROBABILITY": PROBABILITY, "POSITIVE": POSITIVE, "NOT_NEGATIVE": NOT_NEGATIVE}


cdef inline bint whole(long double a) noexcept nogil:
    return fabsl(a) < 1e18 and <long double><int64_t>a == a


cdef inline bint close(long double a, long double b) noexcept nogil:
    return fabsl(a - b) < 1e-5 * fabsl(a) and not (whole(a) and whole(b))


cdef inline long double rounded(long double a, bint is_exact) noexcept nogil:
    if is_exact or not whole(a):
        return a
    return NAN if a == 0 else nextafterl(a, 0)


cdef long double unary(int64_t operation, long double a) noexcept nogil:
    if operation == NEG:
        return -a
    if operation == INV:
        return rounded(1 / a, fabsl(a) == 1)
    if operation == SQRT:
        return rounded(sqrtl(a), whole(a))
    if operation == EXP:
        return rounded(expl(a), a == 0)
    if operation == LOG:
        return NAN if close(a, 1) else rounded(logl(a), a == 1)
    return floorl(tgammal(a + 1) + 0.5) if whole(a) and a >= 0 else NAN


cdef long double binary(int64_t operation, long double a, long double b) noexcept nogil:
    cdef long double ways = 1
    cdef int64_t k
    if operation == AND and a == 0 or operation == OR and a == a and a != 0:
        return a != 0
    if a != a or b != b:
        return NAN
    if operation == ADD:
        return NAN if close(a, -b) else rounded(a + b, whole(a) and whole(b))
    if operation == MUL:
        return rounded(a * b, a == 0 or b == 0 or whole(a) and whole(b))
    if operation == MIN or operation == MAX:
        return a if (a < b) == (operation == MIN) else b
    if operation == AND or operation == OR:
        return b != 0
    if operation == POW:
        return rounded(powl(a, b), a == 0 or a == 1 or b == 0 or whole(a) and whole(b) and b > 0)
    if operation >= LESS:
        if close(a, b):
            return NAN
        if a == b:
            return operation == AT_MOST or operation == AT_LEAST or operation == EQUAL
        return operation == UNEQUAL or operation != EQUAL and (a < b) == (operation <= AT_MOST)
    if not (whole(a) and whole(b)):
        return NAN
    if operation == BINOMIAL:
        if not 0 <= b <= a < 2000:
            return NAN
        b = min(b, a - b)
        for k in range(<int64_t>b):
            ways = ways * (a - k) / (k + 1)
        return rounded(ways, ways < 1e15)
    return floorl(a / b) if operation == FLOOR else a - b * floorl(a / b)


@cython.final
cdef class Formulas:
    """One for each thread. `fields` says where a state keeps its counts."""

    def __cinit__(self, source, fields):
        arrays = source.arrays
        self.source = source, fields
        self.fields = <const Field*>rows_of(fields, sizeof(Field))
        self.sums = <const Sum*>rows_of(arrays.sums, sizeof(Sum))
        self.scalings = <const Scaling*>rows_of(arrays.scalings, sizeof(Scaling))
        self.steps = <const Step*>rows_of(arrays.steps, sizeof(Step))
        self.terms, self.tables, self.numbers = arrays.terms, arrays.tables, arrays.numbers
        self.stack = np.zeros(arrays.depth + 1, np.longdouble)

    cdef double product(self, const uint64_t* state, Span scalings) except -1 nogil:
        cdef const Scaling* scaling
        cdef double product = 1, value
        cdef int64_t g, n, position
        for g in range(scalings.first, scalings.end):
            scaling = self.scalings + g
            n = self.count(state, scaling.sum)
            if not scaling.least <= n <= scaling.most:
                return 0
            position = scaling.table.first + n - scaling.origin
            if position < scaling.table.end or scaling.program < 0:
                value = self.tables[min(position, scaling.table.end - 1)]
            else:
                value = <double>self.run(state, scaling.program)
            if not (
                0 <= value < 1e300 and (value > 0 or scaling.allowed != POSITIVE)
                and (value <= 1 or scaling.allowed != PROBABILITY)
            ):
                with gil:
                    value = self.source[0].exact_factor(g, self.counts(state))
            product *= value
            if product == 0:
                break
        return product

    cdef int shares(
        self, const uint64_t* state, int64_t pair, const int64_t* programs, int64_t stride,
        int64_t count, double* out
    ) except -1 nogil:
        """The probabilities of a pair's arcs, from programs that lie `stride` integers apart."""
        cdef double whole = 0
        cdef int64_t k
        for k in range(count):
            out[k] = <double>self.run(state, programs[k * stride])
            whole += out[k] if out[k] >= 0 else NAN
        if not 0.999 <= whole <= 1.001:
            with gil:
                for k, share in enumerate(self.source[0].exact_shares(pair, self.counts(state))):
                    out[k] = share
            return 0
        for k in range(count):
            out[k] /= whole
        return 0

    cdef inline int64_t count(self, const uint64_t* state, int64_t which) noexcept nogil:
        cdef int64_t k, n = self.sums[which].offset
        for k in range(self.sums[which].terms.first, self.sums[which].terms.end):
            n += self.terms[k, 1] * get(state, self.fields + self.terms[k, 0])
        return n

    cdef object counts(self, const uint64_t* state):
        """The jobs at each pair: the first sums are those."""
        return tuple([self.count(state, p) for p in range(self.source[0].view.pair_count)])

    cdef long double run(self, const uint64_t* state, int64_t program) noexcept nogil:
        cdef long double* top = &self.stack[0]
        cdef const Step* step = self.steps + program
        while step.operation != END:
            if step.operation == NUMBER:
                top += 1
                top[0] = self.numbers[step.argument]
            elif step.operation == COUNT:
                top += 1
                top[0] = self.count(state, step.argument)
            elif step.operation == CHOOSE:
                top -= 2
                top[0] = top[0] if top[0] != top[0] else top[1] if top[0] != 0 else top[2]
            elif step.operation < ADD:
                top[0] = unary(step.operation, top[0])
            else:
                top -= 1
                top[0] = binary(step.operation, top[0], top[1])
            if not isfinite(top[0]):
                top[0] = NAN
            step += 1
        return top[0]
