"""Closed product forms with many chains, whose stations tell jobs apart by their demands alone."""

# The methods that only this package has.
METHODS = ("recal", "integral", "tree", "fourier")
