"""Bounds and estimates from the marginals of pairs of stations (Casale et al., QRF)."""
