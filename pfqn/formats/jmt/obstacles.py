"""What a network may have that a .jsimg file cannot express."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping

from pfqn.errors import printable
from pfqn.formats.jmt.names import SHAPE_KEEPING, is_read_alike
from pfqn.formats.jmt.objects import load_ranges
from pfqn.formats.jmt.outline import Outline
from pfqn.model.mechanisms import Blocking, Choice
from pfqn.model.schema import Region
from pfqn.model.service import Service
from pfqn.structure.stations import UNLIMITED

_MECHANISMS = (Blocking.BAS, Blocking.LOSS)


def obstacles(outline: Outline) -> Iterator[tuple[str, str]]:
    """Each with its key."""
    network, view = outline.network, outline.view
    controls = [network.population_limits, *network.classes.values()]
    if any(c and (c.min or c.max or c.arrival_factors or c.departure_factors) for c in controls):
        yield "population_limits", "limits on the population"
    if network.deadlock == "swap":
        yield "deadlock", "swaps"
    for name in (*view.names, *outline.classes):
        if printable(name) != name:
            yield name, "a name with control characters"
    for name in outline.classes:
        entries = [own[name] for own in outline.visitors if own.get(name) in view.entry_pairs]
        is_renewed = any(p in view.streams for p in entries)
        if len(outline.sources_of(name)) > 1 or (is_renewed and len(entries) > 1):
            yield f"classes.{name}", "several streams of arrivals that are not all Poisson"
    for name, region in network.regions.items():
        found = _of_region(outline, region)
        yield from ((f"regions.{name}", what) for what, is_used in found.items() if is_used)
    for i, name in enumerate(view.names):
        found = _of_station(outline, i) | _of_routing(outline, i) | _of_times(outline, i)
        yield from ((f"stations.{name}", what) for what, is_used in found.items() if is_used)


def _of_station(outline: Outline, i: int) -> dict[str, object]:
    view = outline.view
    station, mechanism = view.stations[i], view.mechanisms[i]
    workloads = [station, *station.classes.values()]
    is_plain_source = station.source and (
        station.servers == 1
        and len(view.at[i]) == 1
        and not (station.service_by_load or (view.targets == i).any())
        and (i in outline.makers or mechanism is Blocking.LOSS or not view.refusable[i])
    )
    return {
        "rate_factors": any(own.rate_factors for own in workloads),
        "acceptance": any(own.acceptance for own in workloads),
        "a capacity for some classes": view.limits_classes[i],
        "a saturated station": station.saturated and not is_plain_source,
        "a full station that blocks some jobs and drops others": len(outline.rules[i]) > 1,
        f"{mechanism} blocking": view.refusable[i] and mechanism not in _MECHANISMS,
        "both patience and balking for one class": any(
            view.setting(p, "patience") and p in view.balking for p in view.at[i]
        ),
        "impatience at infinite servers": view.is_impatient[i] and view.servers[i] == UNLIMITED,
    }


def _of_routing(outline: Outline, i: int) -> dict[str, object]:
    view, visitors = outline.view, outline.visitors[i]
    choices = {name: view.choices[p] for name, p in visitors.items()}
    switched = [j for sender, j in outline.switches if sender == i]
    choosers = {name: own for name, own in choices.items() if own not in (None, Choice.FORK)}

    def is_as_connected(name: str) -> bool:
        listed, connected = list(outline.ways[i][name]), outline.outputs(i, name)
        in_order = choosers[name] is Choice.ROUND_ROBIN
        return listed == connected if in_order else set(listed) == set(connected)

    def draws_and_switches(name: str) -> bool:
        tasks = outline.setting(i, "tasks", name) or ()
        switches = any(own.keys() != {name} for own in outline.ways[i][name].values())
        return switches and any(isinstance(own, Mapping) for own in tasks)

    return {
        "routing that reads the state": view.adaptive[i],
        "a class switch on the way to a station that blocks after service": any(
            Blocking.BAS in outline.rules[j] for j in switched
        ),
        "the utilization of infinite servers with a capacity": any(
            choice is Choice.LEAST_UTILIZATION and view.servers[j] == UNLIMITED > view.room[j]
            for name, choice in choosers.items()
            for j in outline.ways[i][name].keys() - {view.size}
        ),
        "a choice together with a class switch": choosers and switched,
        "a choice among only some of a station's destinations, or in several orders": not all(
            map(is_as_connected, choosers)
        ),
        "a station that forks or joins only some of its classes": (
            outline.is_fork(i) and set(choices.values()) != {Choice.FORK}
        )
        or (outline.is_join(i) and not all(outline.setting(i, "join", own) for own in visitors)),
        "a random number of tasks that change class": any(map(draws_and_switches, visitors)),
    }


def _of_times(outline: Outline, i: int) -> dict[str, object]:
    view, scope = outline.view, outline.network.scope
    times: list[Service | None] = []
    ranges = []
    for p in view.at[i]:
        times += [view.service(p), view.setting(p, "patience"), view.streams.get(p)]
        ranges += load_ranges(view.service(p), view.by_load[p], scope) if view.by_load[p] else []
    times += [own.service for own in ranges]
    return {
        "a Pareto time with a shape of 2 or less": any(
            own and own.kind == "pareto" and own.values(scope)["shape"] <= 2 for own in times
        ),
        "this distribution where the service depends on the load": not all(
            own.is_exponential(scope) or own.kind in SHAPE_KEEPING for _, own, _ in ranges
        ),
        "a scale with anything but numbers, n, + - * /, sqrt and one power": not all(
            is_read_alike(own.function) for own in ranges
        ),
    }


def _of_region(outline: Outline, region: Region) -> dict[str, object]:
    view, network = outline.view, outline.network
    inside = {view.index[name] for name in region.stations}
    uses = Counter(name for own in network.regions.values() for name in own.stations)
    comers = {name for i in inside for name in outline.visitors[i]}
    senders = {i for i, j in outline.next_node if j in inside} - inside

    def sizes(name: str) -> set[int]:
        return {view.count(region.size(own, outline.classes[name])) for own in region.stations}

    return {
        "a region's min": region.min,
        "regions that share a station": any(uses[name] > 1 for name in region.stations),
        "sizes that differ from station to station": any(len(sizes(own)) > 1 for own in comers),
        "a region that blocks its senders": not region.waiting
        and any(view.mechanisms[i] is not Blocking.LOSS for i in senders),
        "a class switch in or next to a region": any(inside & {*arc} for arc in outline.switches),
        "a source, a fork or a join inside a region": any(
            outline.is_fork(i) or outline.is_join(i) or i in outline.streams for i in inside
        ),
        "a station inside a region that blocks its senders after service": any(
            Blocking.BAS in outline.rules[i] for i in inside
        ),
    }
