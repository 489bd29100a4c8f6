"""The simulator for lines, as setup.py compiles it for one instruction set."""

include "line.pxi"
