"""Arithmetic, graphs, budgets and progress. Nothing here knows a network."""
