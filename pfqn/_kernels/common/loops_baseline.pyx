"""The inner loops, as setup.py compiles them for one instruction set."""

include "loops.pxi"
