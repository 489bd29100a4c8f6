"""Convolution and mean value analysis of one closed class."""
