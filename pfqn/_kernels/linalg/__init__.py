"""Solvers of the balance equations."""
