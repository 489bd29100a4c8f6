"""Decomposition of a line whose machines fail, or whose cycle times are almost fixed.

Parts flow as a fluid. Each buffer lies between two equivalent machines, whose waits for the rest
of the line count as failures (Dallery, David and Xie 1989) and as a lower speed (Burman 1995).
Repairs of different lengths stay apart, as modes of their own (Levantesi, Matta and Tolio 2003).
The random part of a cycle time is one more mode, of many short stops.

The constants here and in the kernel were fitted to simulated lines of the families in
benchmarks/line_families.py, with seeds from 10,000, and to short lines with arrivals or with fixed
times beside random ones. The manual's errors are from other seeds.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from pfqn._kernels.markov.continuous_flow import MOST_MODES, sweep
from pfqn.approximate.lines import LINE_GAP, schedule
from pfqn.approximate.repairs import repairs_of, service_moments
from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array
from pfqn.results.measures import Totals
from pfqn.structure.stability import require_capacity
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_TOLERANCE = 1e-6
# The mean lengths of the modes are about this factor apart, and span at most the other.
_STEP, _RANGE = 2.5, 1e4
# Stands for a buffer with no limit.
_ENDLESS = 1e9
# The errors are largest with so many stations or more, most of which have at most so many places.
_MANY, _TINY = 10, 2
_CAUTION = (
    "with failures, random cycle times and tiny buffers, the throughput can be more than 5% off;"
    " simulation is safer"
)
_TIMES = [("fixed", float), ("down", float, MOST_MODES)]
# The kernel's struct.
_MACHINE = np.dtype(
    [
        *((name, _TIMES) for name in ("own", "calendar")),
        *((name, float) for name in ("noise", "idle_room", "in_use")),
        *((name, _TIMES) for name in ("starved", "blocked")),
        *((name, float) for name in ("room", "room_after", "level", "period")),
    ]
)


class FluidLine:
    """The stations in their `order`, after a machine that stands for any arrivals.

    Times are for one part that reaches the last station, which takes `visits` at each.
    """

    def __init__(self, view: View, order: list[int]) -> None:
        self.view, self.order, self.first = view, order, int(bool(view.arrivals))
        means, scvs = (own[order] for own in service_moments(view))
        self.ratio, self.length, self.by_calendar = (own[order] for own in repairs_of(view))
        kept = [float(view.chances[i][j]) for i, j in pairwise(order)]
        self.visits = np.append(1 / np.cumprod(kept[::-1])[::-1], 1)
        self.means, self.scvs = means, scvs
        if self.first:
            gap = float(1 / view.arrival_rates[order[0]])
            self.means, self.scvs = np.append(gap, means), np.append(1, scvs)
            self.visits = np.append(self.visits[0], self.visits)
            self.ratio, self.length, self.by_calendar = (
                np.concatenate([np.full_like(own[:1], fill), own])
                for own, fill in ((self.ratio, 0), (self.length, 1), (self.by_calendar, False))
            )
        self.machines = np.zeros(len(self.means), _MACHINE)
        self._modes = 0

    def solve(self, servers: Array, places: Array) -> tuple[float, int]:
        """The flow through the last station, and the sweeps. Both arrays are in line order.

        A short line starts from the waits of the call before, if that converged.
        """
        servers = np.append([1] * self.first, servers).astype(float)
        places = np.minimum(np.append([0] * self.first, places), _ENDLESS)
        machines, cycles = self.machines, self.means / servers
        machines["own"] = machines["calendar"] = 0
        machines["noise"] = noise = 0.95 * self.scvs / (self.scvs + 0.012)
        machines["own"]["fixed"] = cycles * self.visits * (1 - noise)
        # Of several servers, seldom more than one is down. A short buffer feels that as many
        # short stops, and a long one as one server's repairs.
        around = (np.append(places[1], places[1:]) + np.append(places[1:], places[-1])) / 2
        cover = (around * cycles)[:, None] / self.length
        lengths = self.length * servers[:, None] ** (1.275 * cover / (1 + cover) - 2)
        stops = cycles * (self.scvs + 0.012) / 1.98 * servers**0.18
        rates = self._spread(
            np.column_stack([self.ratio, noise]), np.column_stack([lengths, stops]), cycles
        )
        machines["idle_room"][1:], machines["in_use"][1:] = self._rooms(servers, places, cycles)
        table = machines.view(float).reshape(len(machines), -1)
        is_long, most = schedule(len(machines))
        if is_long or len(rates) != self._modes:
            machines["starved"] = machines["blocked"] = machines["period"] = 0
        sweeps, gap = sweep(table, rates, is_long, _TOLERANCE, most)
        self._modes = len(rates) * (gap < _TOLERANCE)
        if not (gap < LINE_GAP and np.isfinite(table).all()):
            raise NotApplicableError(
                f"The decomposition did not converge in {sweeps:,} sweeps.\n  Use simulation."
            )
        return float(1 / (np.median if is_long else np.max)(machines["period"][1:])), sweeps

    def _spread(self, ratios: Array, lengths: Array, cycles: Array) -> Array:
        """Share each mode between the two nearest of a few, so that its mean length is kept.

        Gives the repair rates of those.
        """
        used = lengths[ratios > 0] if ratios.any() else cycles
        longest = _STEP * used.max()
        shortest = max(used.min(), longest / _RANGE)
        count = min(MOST_MODES, math.ceil(math.log(longest / shortest, _STEP) - 1e-9) + 1)
        grid = np.geomspace(shortest, longest, count)
        above = np.clip(np.searchsorted(grid, lengths), 1, count - 1)
        share = np.clip((lengths - grid[above - 1]) / (grid[above] - grid[above - 1]), 0, 1)
        rows, calendar = np.arange(len(cycles))[:, None], np.zeros(ratios.shape)
        calendar[:, :-1] = self.by_calendar * self.ratio
        for name, times in (
            ("own", ratios * (cycles * self.visits)[:, None]),
            ("calendar", calendar),
        ):
            np.add.at(self.machines[name]["down"], (rows, count - 1 - above), times * share)
            np.add.at(self.machines[name]["down"], (rows, count - above), times * (1 - share))
        rates: Array = 1 / grid[::-1]
        return rates

    def _rooms(self, servers: Array, places: Array, cycles: Array) -> tuple[Array, Array]:
        """The fluid's buffers if nothing flows, and what each unit of flow takes from them.

        A machine holds a part, which a fluid's machine does not. By Little's law, work takes up
        that place for the flow times the cycle time. For the rest of the time it is a buffer.
        """

        def both(own: Array) -> Array:
            found: Array = own[1:] + own[:-1]
            return found

        places, noise, times = places[1:], self.machines["noise"], cycles * self.visits
        unequal = abs(np.diff(times)) / np.maximum(times[1:], times[:-1])
        varied, further = both(np.minimum(self.scvs, 1)), both(servers - 1)
        slack, in_use = further * (0.11 + 0.24 * varied), 0 * varied
        if self.ratio.any():
            noise, root = np.minimum(noise[1:], noise[:-1]), np.sqrt(varied)
            tight, down = 1 / (1 + places), both(1 - 1 / (1 + self.ratio.sum(axis=1)))
            slack += 1.480 + 0.160 * down + 0.119 * varied - 0.536 * tight
            slack += 0.22 * both(np.log(np.maximum(self.scvs, 1)))
            slack += root * (1.183 * tight + 0.356 * unequal - 1.311)
            slack += noise * (0.383 - 0.127 * down - 0.703 * unequal - 0.518 / (1 + 3 * places))
            in_use = 1.961 + 1.958 * noise - 2.924 * root
            in_use += tight * (2.315 * root - 0.827 - 2.339 * noise)
            in_use *= np.minimum(times[1:], times[:-1])
            slack[: self.first] += 0.129
        else:
            slack += 0.02 + 0.05 * unequal - 0.3 * varied - 0.12 * places
            slack += np.sqrt(varied) * (1.17 - 0.09 / (1 + places) - 0.27 * unequal)
        # An arrival that finds no room is lost, and does not wait as a blocked part does.
        slack[: self.first] -= 1
        return (places + slack) / self.visits[1:], in_use / self.visits[1:]

    def worths(self) -> Array:
        """After `solve`, the logarithm of what a place before each station gains, roughly and but
        for a constant.

        A buffer's own flow gains as far as it both starves the next machine and blocks the one
        before. That gain fades on its way to the bottleneck, at each buffer that is mostly full
        before it or mostly empty after it.
        """
        starved, blocked = (
            np.maximum(_total(own), 1e-300)
            for own in (self.machines["starved"][1:], self.machines["blocked"][:-1])
        )
        full, empty = (np.log(own / (starved + blocked)) for own in (blocked, starved))
        fading = np.append(0, np.cumsum(full[:-1] - empty[1:]))
        found = np.log(starved) + np.log(blocked) + fading / 2
        return found if self.first else np.append(found.min(), found)

    def totals(self, servers: Array, rooms: Array) -> tuple[Totals, int]:
        """With these servers and capacities, by station; and the sweeps."""
        view, order = self.view, self.order
        servers, rooms = servers[order], rooms[order]
        places = np.where(rooms < UNLIMITED, rooms - servers, _ENDLESS)
        flow, sweeps = self.solve(servers, places)
        machines, inside = self.machines, slice(self.first, None)
        flows, ratio, by_calendar = (
            flow * self.visits[inside],
            self.ratio[inside],
            self.by_calendar[inside],
        )
        useful = flows * self.means[inside]
        at_work = useful * (ratio * ~by_calendar).sum(axis=1)
        calendar = (ratio * by_calendar).sum(axis=1)
        down = at_work + (servers - at_work) * calendar / (1 + calendar)
        starved, blocked = (_total(machines[name])[inside] for name in ("starved", "blocked"))
        waiting = np.maximum(servers - useful - down, 0) / np.maximum(starved + blocked, 1e-300)
        idle, wasted = starved * waiting, blocked * waiting
        busy = servers - idle * (1 + calendar)
        room, level = machines["room"][inside], machines["level"][inside]
        for k in np.flatnonzero((places == _ENDLESS) & (level > room / 2)).tolist():
            cause = f"the queue at {view.names[order[k]]} grows without end."
            raise NotApplicableError(f"By decomposition, {cause}\n  Use simulation.")
        queues = np.clip(level, 0, room) * places / np.maximum(room, 1e-300)
        totals = {"jobs": busy + queues, "busy": busy, "useful": useful, "wasted": wasted}
        totals |= {"down": down, "idle": idle, "leaving": flows, "lost": 0 * flows}
        if self.first and rooms[0] < UNLIMITED:
            totals["lost"][0] = flow * _total(machines["blocked"][0]) / self.means[0]
        if not ratio.any():
            del totals["down"]
        back = np.argsort(order)
        return {name: own[back] for name, own in totals.items()}, sweeps


def decompose_unreliable(view: View, order: list[int]) -> tuple[Totals, str, list[str]]:
    """The totals, a note on the method, and any caution."""
    require_capacity(view)
    line = FluidLine(view, order)
    totals, sweeps = line.totals(view.servers, view.room)
    places = np.minimum(view.room - view.servers, _ENDLESS)[order[1:]]
    is_tight = len(order) >= _MANY and np.median(places) <= _TINY
    is_rough = is_tight and line.ratio.any() and line.scvs[line.first :].any()
    note = f"two-machine lines of continuous flow, {sweeps:,} sweeps"
    return totals, note, [_CAUTION] * bool(is_rough)


def _total(times: Array) -> Array:
    found: Array = times["fixed"] + times["down"].sum(axis=-1)
    return found
