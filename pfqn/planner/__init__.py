"""Choosing rewrites and a method, running them, and mapping the result back."""

from pfqn.planner.classifying import classify
from pfqn.planner.solving import solve

__all__ = ["classify", "solve"]
