"""The measures, each defined once, and the objects that hold them."""

from pfqn.results.measures import ALL_MEASURES, MEASURES
from pfqn.results.result import ArrayResult, Result
from pfqn.results.stations import Figures, Law, StationResult, Stations

__all__ = [
    "ALL_MEASURES",
    "MEASURES",
    "ArrayResult",
    "Figures",
    "Law",
    "Result",
    "StationResult",
    "Stations",
]
