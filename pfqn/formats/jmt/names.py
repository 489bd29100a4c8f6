"""JSIM's Java classes for disciplines and routing, with pfqn's words for them."""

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
