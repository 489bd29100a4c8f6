"""What the kernels share: the inner loops, interrupts, hash tables, packed states and formulas."""
