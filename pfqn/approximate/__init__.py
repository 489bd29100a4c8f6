"""Approximations with no error bound: decomposition, Linearizer, MEM and MMI."""
