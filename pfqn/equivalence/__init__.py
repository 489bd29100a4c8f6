"""Rules that turn a network into an equivalent one, and its solution back."""
