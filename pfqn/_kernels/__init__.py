"""Compiled kernels. They work on plain arrays, trust their shapes, and release the GIL."""
