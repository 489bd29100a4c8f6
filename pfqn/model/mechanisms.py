"""Blocking mechanisms and service disciplines."""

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


# A job draws its destination when its service starts, not when it ends.
DRAWS_FIRST = frozenset({Blocking.BBS_SO, Blocking.BBS_SNO})
# Service stands still while the job would be refused.
SUSPENDS = DRAWS_FIRST | {Blocking.BBS_O}
# A refused job insists on the destination that refused it.
KEEPS_DESTINATION = DRAWS_FIRST | {Blocking.BAS, Blocking.RS_FD}
# A refused job is served again and draws again.
REDRAWS = frozenset({Blocking.RS_RD, Blocking.STOP})
