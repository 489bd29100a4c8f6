"""Simulation, decomposition and cheap bounds, for models that no exact method fits."""
