"""The events of a chain, and the search of its states."""
