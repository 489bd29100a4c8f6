"""Many designs of one unreliable line by decomposition, without making a model of each."""

from __future__ import annotations

from pfqn.approximate.decomposition import fluid_order
from pfqn.approximate.unreliable import FluidLine
from pfqn.errors import NotApplicableError
from pfqn.model.features import BASIC, CALENDAR_FAILURES
from pfqn.numerics.arithmetic import Array
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.studies.decisions import Capacities, Servers, Split
from pfqn.studies.points import Outcome


class FluidDesigns:
    """Each decomposition starts from the one before it, which saves most of its sweeps."""

    def __init__(self, decision: Capacities, tightest: View, order: list[int]) -> None:
        self.decision, self.view, self.line = decision, tightest, FluidLine(tightest, order)
        measures = ("throughput", "loss_rate")
        stations = (f"{name}.{measure}" for measure in measures for name in tightest.names)
        self.columns = (*stations, "response_time")

    @classmethod
    def of(cls, decision: Capacities, tightest: View) -> FluidDesigns | None:
        """None unless every design is such a line, with a limit to each of its queues."""
        order = fluid_order(tightest) if tightest.is_within(BASIC | CALENDAR_FAILURES) else None
        queues = [i for i, station in enumerate(tightest.stations) if not station.saturated]
        if not order or (tightest.room[queues] == UNLIMITED).any():
            return None
        has_capacity = any(tightest.stations[i].capacity is not None for i in decision.chosen)
        if isinstance(decision, Servers) and has_capacity:
            return None
        return cls(decision, tightest, order)

    def outcome(self, split: Split) -> Outcome:
        servers, rooms, chosen = (
            self.view.servers.copy(),
            self.view.room.copy(),
            self.decision.chosen,
        )
        rooms[chosen] = self.decision.capacities(split)
        if isinstance(self.decision, Servers):
            servers[chosen] = split
        try:
            totals, _ = self.line.totals(servers, rooms)
        except NotApplicableError as error:
            return Outcome("not applicable", str(error).partition("\n")[0])
        response_time = totals["jobs"].sum() / totals["leaving"][self.line.order[0]]
        values = [*totals["leaving"], *totals["lost"], response_time]
        return Outcome("ok", "", "decomposition", False, self.columns, values)

    def worths(self, more: Array) -> Array:
        """Those of `FluidLine` at the chosen stations, which have so much `more` than the least."""
        view, chosen, order = self.view, self.decision.chosen, self.line.order
        rooms = view.room.astype(float)
        rooms[chosen] = more + self.decision.capacities(self.decision.least)
        self.line.solve(view.servers[order], (rooms - view.servers)[order])
        found: Array = 0 * rooms
        found[order] = self.line.worths()
        return found[chosen]
