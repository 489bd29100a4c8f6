"""Proofs for every size. A family is a process whose sizes and rates are variables.

`invariants` finds a set of states that holds the start and is never left. `balance` splits the
balance equation of such a state into cases, with Z3, and proves each as an identity, with FLINT.
Nothing here needs sympy, which takes longer to import than most of these proofs take.
"""
