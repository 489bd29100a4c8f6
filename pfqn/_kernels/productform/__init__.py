"""Convolution and mean value analysis."""
