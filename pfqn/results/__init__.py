"""The measures, each defined once, and the objects that hold them."""

from pfqn.results.measures import MEASURES
from pfqn.results.result import ArrayResult, Figures, Law, Result, StationResult, Stations

__all__ = ["MEASURES", "ArrayResult", "Figures", "Law", "Result", "StationResult", "Stations"]
