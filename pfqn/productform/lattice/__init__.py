"""Product forms with classes, arrivals or regions, whose totals span a lattice."""
