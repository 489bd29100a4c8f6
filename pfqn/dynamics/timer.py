"""Which time of a job is measured. The chains and the simulator all take it from here."""

from __future__ import annotations

from typing import NamedTuple

from pfqn._kernels.markov.events import OUTCOMES, TIMES
from pfqn.errors import ModelError, quote, suggestion
from pfqn.model.mechanisms import REDRAWS, Blocking
from pfqn.structure.view import View

CYCLE, PASSAGE, WAITING, SOJOURN = TIMES
# A time is still running; has ended; has ended because the job abandoned or was dropped; or never
# will, since the job has left the network on its way.
FOLLOWED, ARRIVED, QUIT, GONE = OUTCOMES
# A simulation's histogram reaches this far below a timer's scale, and about as far above it.
# No bin then ends at a round multiple of a fixed service, where rounding would split the jobs.
FIRST_BIN = 0.9987 * 2.0**-20


class Timer(NamedTuple):
    """It starts whenever a job enters one of the `pairs`; for a sojourn, from outside.

    A cycle ends when the job enters one of them again, and a sojourn when it leaves the network.
    The others end when it leaves the station `goal`. A waiting time runs only while the job has no
    server, or for the share of one that it lacks. With `served`, jobs that QUIT do not count.
    """

    kind: int
    pairs: tuple[int, ...]
    goal: int = -1
    served: bool = False

    @property
    def counted(self) -> tuple[int, ...]:
        return (ARRIVED,) if self.served else (ARRIVED, QUIT)

    def scale(self, view: View) -> float:
        """The longest mean service among the stations at which the time can run."""
        pairs = view.at[self.goal] if self.kind == WAITING else view.pairs
        return float(max(view.means[p] for p in pairs)) or float(max(view.means)) or 1.0

    def ends_at_service(self, view: View) -> bool:
        """Whether it is a wait that cannot go on once the job has had a server."""
        if self.kind != WAITING:
            return False
        order, i = view.orders[self.goal], self.goal
        rejoins = view.can_be_refused[i] and view.mechanisms[i] in {*REDRAWS, Blocking.RECIRCULATE}
        return not (order.shares or order.preempts or rejoins or view.limits_classes[i])

    def never_starts(self, view: View) -> ModelError:
        where = "the network" if self.kind == SOJOURN else view.pair_name(self.pairs[0])
        return view.error("station", f"no job ever enters {where}.", "Name another.")

    def never_ends(self, view: View) -> ModelError:
        start = view.names[view.station_of[self.pairs[0]]]
        if self.kind == SOJOURN:
            return view.error("served", "no job ever leaves by `exit`.", "Leave `served` out.")
        ends = "returns" if self.kind == CYCLE else f"gets through {view.names[self.goal]}"
        cause = f"no job that enters {start} ever {ends}."
        return view.error("end" if self.kind == PASSAGE else "station", cause, "Check the routing.")


def class_number(view: View, name: object, key: str = "job_class") -> int:
    names = list(view.network.classes)
    if str(name) not in names:
        fix = suggestion(name, names) if names else "The model has no classes; leave it out."
        raise view.error(key, f"there is no class {quote(name)}.", fix)
    return names.index(str(name))


def pairs_at(
    view: View, station: object, job_class: object, key: str = "station"
) -> tuple[int, ...]:
    """Those of a station that the user names, in one class or in all."""
    i = view.number(station, key)
    if not view.at[i]:
        raise view.error(key, f"no job ever enters {view.names[i]}.", "Name another.")
    if job_class is None:
        return view.at[i]
    r = class_number(view, job_class)
    if (i, r) not in view.pair_index:
        cause = f"the class {view.classes[r]} never visits {view.names[i]}."
        visitors = [str(view.classes[view.class_of[p]]) for p in view.at[i]]
        raise view.error("job_class", cause, suggestion("", visitors))
    return (view.pair_index[i, r],)


def pairs_from_outside(view: View, job_class: object) -> tuple[int, ...]:
    r = None if job_class is None else class_number(view, job_class)
    pairs = tuple(p for p in view.entry_pairs if r in (None, view.class_of[p]))
    if not pairs:
        who = "no job" if r is None else f"no job of the class {view.classes[r]}"
        fix = "A sojourn is through an open network. For a closed class, ask for a cycle time."
        raise view.error("job_class" * (r is not None), f"{who} comes from outside.", fix)
    return pairs
