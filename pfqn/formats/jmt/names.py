"""JSIM's Java classes for disciplines and routing, and its functions, in pfqn's words."""

import re

from pfqn.model.mechanisms import Choice, Discipline

CHOICES = {
    "RoundRobinStrategy": Choice.ROUND_ROBIN.value,
    "ShortestQueueLengthRoutingStrategy": Choice.SHORTEST_QUEUE.value,
    "LeastUtilizationRoutingStrategy": Choice.LEAST_UTILIZATION.value,
    "ShortestResponseTimeRoutingStrategy": Choice.SHORTEST_RESPONSE_TIME.value,
    "FastestServiceRoutingStrategy": Choice.FASTEST_SERVICE.value,
}
# With "Priority" at its end, each orders only the jobs of one priority.
ORDERS = {
    "TailStrategy": Discipline.FCFS,
    "HeadStrategy": Discipline.LCFS,
    "RandStrategy": Discipline.RAND,
    "SJFStrategy": Discipline.SJF,
    "LJFStrategy": Discipline.LJF,
    "SEPTStrategy": Discipline.SEPT,
    "LEPTStrategy": Discipline.LEPT,
}
PREEMPTIVE_ORDERS = {
    "FCFSPRStrategy": Discipline.FCFS,
    "LCFSPRStrategy": Discipline.LCFS_PR,
    "SRPTStrategy": Discipline.SRPT,
}
SHARINGS = {
    "EPSStrategy": Discipline.PS,
    "DPSStrategy": Discipline.DPS,
    "GPSStrategy": Discipline.GPS,
}
# Besides the exponential, these keep their shape when JMT sets their mean.
SHAPE_KEEPING = ("erlang", "gamma", "deterministic", "pareto", "uniform")
_FORMULA = re.compile(r"(?:\d+\.?\d*(?:e[-+]?\d+)?|\.\d+|\bn\b|\bsqrt\b|[-+*/^()\s])++")
_UNCLEAR_POWER = re.compile(r"\^.*\^|(?:^|[-+*/(])\s*-.*\^|\*\*")


def is_read_alike(function: str) -> bool:
    """The two programs differ on powers of powers, and of negative numbers."""
    return bool(_FORMULA.fullmatch(function)) and not _UNCLEAR_POWER.search(function)
