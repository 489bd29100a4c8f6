"""The definition of what each mechanism does to a state, and a small exact solver over it.

It is written to be read, and works on floats, fractions and sympy symbols alike. Everything
faster is tested against it.
"""
