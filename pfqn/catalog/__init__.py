"""The product forms, as data: each has a source, named conditions, and weights."""
