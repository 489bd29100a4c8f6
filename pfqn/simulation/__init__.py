"""Discrete-event simulation, with confidence intervals."""
