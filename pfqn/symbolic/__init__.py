"""Proofs and refutations of product forms, in exact arithmetic over `dynamics/`."""
