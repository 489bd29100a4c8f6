"""Solving product forms, by convolution or by mean value analysis."""
