"""Blocking mechanisms, service disciplines, and the ways to choose a destination."""

from enum import StrEnum


class Blocking(StrEnum):
    """What a station does with a job whose destination refuses it."""

    BAS = "BAS"
    BBS_SO = "BBS-SO"
    BBS_SNO = "BBS-SNO"
    BBS_O = "BBS-O"
    RS_RD = "RS-RD"
    RS_FD = "RS-FD"
    STOP = "Stop"
    RECIRCULATE = "Recirculate"
    LOSS = "Loss"
    SKIP = "Skip"


class Discipline(StrEnum):
    """The order in which a station serves its jobs."""

    FCFS = "FCFS"
    PS = "PS"
    LCFS_PR = "LCFS-PR"
    RAND = "RAND"
    LCFS = "LCFS"
    PRIORITY = "priority"
    PRIORITY_PR = "priority-PR"
    DPS = "DPS"
    GPS = "GPS"
    SJF = "SJF"
    LJF = "LJF"
    SEPT = "SEPT"
    LEPT = "LEPT"
    SRPT = "SRPT"


class Choice(StrEnum):
    """How a job picks among a list of destinations. A fork sends tasks to all of them."""

    ROUND_ROBIN = "round-robin"
    SHORTEST_QUEUE = "shortest-queue"
    LEAST_UTILIZATION = "least-utilization"
    SHORTEST_RESPONSE_TIME = "shortest-response-time"
    FASTEST_SERVICE = "fastest-service"
    FORK = "fork"


# A job draws its destination when its service starts, not when it ends.
DRAWS_FIRST = frozenset({Blocking.BBS_SO, Blocking.BBS_SNO})
# Service stands still while the job would be refused.
SUSPENDS = DRAWS_FIRST | {Blocking.BBS_O}
# A refused job insists on the destination that refused it.
KEEPS_DESTINATION = DRAWS_FIRST | {Blocking.BAS, Blocking.RS_FD}
# A refused job is served again and draws again.
REDRAWS = frozenset({Blocking.RS_RD, Blocking.STOP})

# Every job is in service at once.
SHARING = frozenset({Discipline.PS, Discipline.DPS, Discipline.GPS})
# A job that comes can take the server from another.
PREEMPTIVE = frozenset({Discipline.LCFS_PR, Discipline.PRIORITY_PR, Discipline.SRPT})
# A job's service time is known from its arrival on.
BY_SIZE = frozenset({Discipline.SJF, Discipline.LJF, Discipline.SRPT})
# The orders that each priority discipline can keep among jobs of one priority.
TIES = {
    Discipline.PRIORITY: tuple(
        own for own in Discipline if own not in {*SHARING, *PREEMPTIVE, Discipline.PRIORITY}
    ),
    Discipline.PRIORITY_PR: (Discipline.FCFS, Discipline.LCFS_PR, Discipline.SRPT),
}
