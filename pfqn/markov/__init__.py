"""The exact Markov chain of any network with phase-type or MAP service."""
