"""Bounds from the marginals of pairs of stations (Casale et al., QRF)."""
