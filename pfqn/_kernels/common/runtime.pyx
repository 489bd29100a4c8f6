"""What every kernel needs at run time: the loops for this processor, and a way to be stopped."""

from contextvars import ContextVar
from importlib import import_module
from time import monotonic

from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetPointer

from pfqn._kernels.common.loops cimport Loops

cdef extern from "processor.h":
    bint pfqn_has_avx2()
    bint pfqn_has_avx512()

cdef const Loops* loops = NULL
cdef str current = ""

# About ten milliseconds of work, in units of roughly one processor cycle.
cdef double POLL_EVERY = 3e7


# The moment, on the monotonic clock, at which the kernels that start in this context must stop.
DEADLINE = ContextVar("deadline", default=float("inf"))


class OutOfTime(Exception):
    """The DEADLINE has passed."""


def instruction_sets():
    """The instruction sets that this processor can run, the best one last."""
    return ["baseline"] + ["avx2"] * pfqn_has_avx2() + ["avx512"] * pfqn_has_avx512()


def instruction_set():
    return current


def select(str name):
    global loops, current
    if name not in instruction_sets():
        raise ValueError(f"This processor cannot run {name}.")
    table = import_module(f"pfqn._kernels.common.loops_{name}").table
    loops = <const Loops*>PyCapsule_GetPointer(table, "pfqn.loops")
    current = name


cdef const Loops* selected() noexcept nogil:
    return loops


cdef class Watch:
    """Ends a kernel that runs without the GIL: at Ctrl-C, at the DEADLINE under which the watch
    was made, or when another thread sets `cancelled`. Only the main thread sees signals.
    """

    def __cinit__(self):
        self.deadline = DEADLINE.get()

    cdef int tick(self, double work) except -1 nogil:
        self.work += work
        if self.work >= POLL_EVERY:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
                if self.cancelled:
                    raise KeyboardInterrupt
                if monotonic() > self.deadline:
                    raise OutOfTime
        return 0


select(instruction_sets().pop())
