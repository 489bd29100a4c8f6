"""The values that a numeric key may take."""

from typing import NamedTuple

MAX_JOBS = 10**9
TINY, HUGE = 1e-300, 1e300


class Range(NamedTuple):
    """The values that a key allows, and how to say so."""

    least: float
    most: float
    wanted: str
    whole: bool = False


ANY = Range(-HUGE, HUGE, "a number between -1e300 and 1e300")
POSITIVE = Range(TINY, HUGE, "a positive number (from 1e-300 to 1e300)")
NOT_NEGATIVE = Range(0, HUGE, "a number that is not negative")
PROBABILITY = Range(0, 1 + 2e-3, "a probability, between 0 and 1")
JOBS = Range(0, MAX_JOBS, f"a whole number of jobs, from 0 to {MAX_JOBS:,}", whole=True)
COUNT = Range(0, 1e18, "a whole number that is not negative", whole=True)
AT_LEAST_ONE = Range(1, 1e18, "a whole number, 1 or more", whole=True)
SIZE = Range(1, 1e6, "a whole number of places, from 1 to 1,000,000", whole=True)
