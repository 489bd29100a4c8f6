"""The list of rules, and the search for what they reach."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import fields
from functools import cache, partial
from operator import attrgetter
from typing import Any, NamedTuple

from pfqn.equivalence import after_service, closing, identities, services, shifts, unblocking
from pfqn.equivalence.before_service import ONE_PLACE_FEWER
from pfqn.equivalence.reversal import LINE_HOLES, REVERSE_LINE
from pfqn.equivalence.rule import CHAIN, Rewrite, Rule, Step
from pfqn.errors import Fault, ModelError, NotApplicableError, printable, quote, suggestion
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.expressions.parser import Expression, Value
from pfqn.model.features import Support, require_support
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network, require_network
from pfqn.model.unbound import require_values
from pfqn.numerics.budget import timed
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View, finding

SHRINKING = (shifts.LESS_ROOM, shifts.FEWER_JOBS, shifts.LAST_JOB)
UNBLOCKING = (unblocking.SLOWED, unblocking.SAME_ROUTING, unblocking.REVERSED)
RULES = (
    *identities.IDENTITIES.values(),
    identities.STOP_AND_RECIRCULATE,
    after_service.ONE_MORE_PLACE,
    after_service.LAST_PLACE,
    *SHRINKING,
    shifts.HOLES,
    shifts.LEVEL,
    closing.CLOSING,
    *UNBLOCKING,
    services.EXPONENTIAL,
    ONE_PLACE_FEWER,
    LINE_HOLES,
)
# Two more serve to compare networks: one makes nothing new, and one maps no solution back.
ALL_RULES = (*RULES, shifts.SPARE_ROOM, REVERSE_LINE)
# A search from both ends needs no rule that only undoes another.
LINKING = tuple(rule for rule in ALL_RULES if rule is not ONE_PLACE_FEWER)
_DUALS = (shifts.HOLES, LINE_HOLES)
# These change what counts as a job, which is not what a user who names a target expects.
_RECOUNTING = (*SHRINKING, *_DUALS, shifts.LEVEL)
# These are used only for the targets that they serve.
_ON_REQUEST = (*_DUALS, ONE_PLACE_FEWER, REVERSE_LINE)
GOALS = ("nonblocking", "dual", "closed", "smallest", "reversed")
_MOST_FOUND = 200


class Use(NamedTuple):
    """A rule, the network that it was applied to, and what came of it."""

    rule: Rule
    view: View
    step: Step


class Found(NamedTuple):
    """`refusals` says, for each rule that was tried and did not apply, why not."""

    rewrite: Rewrite
    view: View
    refusals: dict[str, str]
    path: tuple[Use, ...] = ()


def identity_of(view: View, network: Network) -> Hashable:
    """Equal for networks that differ only in how they are written.

    The `network` is that of the view, or has other mechanisms.
    """
    mechanisms = tuple(map(network.mechanism, network.stations.values()))
    return _station_identities(view), mechanisms, view.jobs, _OF_NETWORK(network)


@finding
def _station_identities(view: View) -> Hashable:
    def plain(value: Value) -> object:
        number = view.scope.known(value) if type(value) is Expression else None
        return value if number is None else float(number)

    kind: type = type(view.stations[0])
    others = _other_keys(kind, "service routing capacity waiting_room blocking")
    return frozenset(
        (
            name,
            room,
            s.service and (plain(s.service.rate) if s.service.rate else s.service),
            frozenset((to, plain(share)) for to, share in (s.routing or {}).items()),
            others(s),
        )
        for name, s, room in zip(view.names, view.stations, view.room.tolist(), strict=True)
    )


@cache
def _other_keys(part: type, known: str) -> Callable[[Any], Hashable]:
    """The values of all keys but these, so that a new key tells networks apart."""
    return attrgetter(*(own.name for own in fields(part) if own.name not in known.split()))


_OF_NETWORK = _other_keys(Network, "name source stations blocking population")


def reachable(network: Network, rules: Sequence[Rule] = RULES) -> Iterator[Found]:
    require_network(network)
    require_support(network, Support().union(*(rule.supports for rule in rules)), "rewriting")
    try:
        return reached_from(View(network), rules)
    except UnboundParameterError:
        require_values(network)
        raise


def reached_from(
    start: View, rules: Sequence[Rule], allows: Callable[[Use], bool] = bool
) -> Iterator[Found]:
    """The network itself, and then each other one once, by the shortest chain that is allowed."""
    network, budget = start.network, start.budget
    queue = [(Found(Rewrite(network, network), start, {}), frozenset[str]())]
    seen = {identity_of(start, network)}
    yield queue[0][0]
    for (rewrite, view, refusals, path), done in queue:
        steps = {}
        for rule in timed(rule for rule in rules if rule.name not in done):
            try:
                step = rule.step(view)
            except UnboundParameterError as error:
                step = f"needs a value for the parameter {error.name}"
            if isinstance(step, str):
                refusals[rule.name] = step
            elif allows(Use(rule, view, step)):
                steps[rule] = step
        for rule, step in timed(steps.items()):
            renames = rule in identities.IDENTITIES.values()
            if renames and identity_of(view, step.network) in seen:
                continue
            # No rule brings in a feature that a gate refuses.
            child = View(step.network, budget, view.features)
            if renames:
                child.findings[_station_identities.__name__] = _station_identities(view)
            if (key := identity_of(child, step.network)) not in seen and len(seen) < _MOST_FOUND:
                seen.add(key)
                found = Found(rewrite.then(rule, step), child, {}, (*path, Use(rule, view, step)))
                # What applies to a network applies in the same way after a change of mechanism.
                if rule not in UNBLOCKING:
                    skipped = done | {other.name for other in steps} if renames else frozenset()
                    queue.append((found, skipped))
                yield found


def equivalents(network: Network) -> list[Rewrite]:
    """Every other network that the rewrite rules reach, each by its shortest chain of rules.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.

    Returns:
        At most 200 rewrites, as `rewrite` gives them.

    Example:
        >>> loop = pfqn.cyclic([1, 2, 3], capacities=2, population=4, blocking="BBS-SO")
        >>> ("to-RS-RD",) in [found.rules for found in pfqn.equivalents(loop)]
        True

    Source:
        Balsamo's survey of queueing networks with finite capacities, Tables III to VI; Onvural and
        Perros 1987. docs/equivalences.md lists the rules.
    """
    return [found.rewrite for found in reachable(network)][1:]


def rewrite(network: Network, to: str) -> Rewrite:
    """Turn a network into an equivalent one, by the shortest chain of rules.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        to: A blocking mechanism; or "nonblocking", "dual", "closed", "smallest" or "reversed".

    Returns:
        The new `network`, the `rules` that made it and what it `preserves`. `map_state` maps a
        state to it, and `map_result` maps its solution back.

    Raises:
        NotApplicableError: No chain of rules gets there. It names the condition that fails.

    Example:
        >>> loop = pfqn.cyclic([1, 2, 3], capacities=[2, 3, 2], population=5, blocking="BAS")
        >>> pfqn.rewrite(loop, to="RS-RD").rules
        ('one-more-place', 'to-RS-RD')

    Source:
        Balsamo's survey of queueing networks with finite capacities, Tables III to VI; Onvural and
        Perros 1987. docs/equivalences.md lists the rules.
    """
    names = {name.lower(): name for name in (*identities.IDENTITIES, *GOALS)}
    goal = names.get(str(to).strip().lower().replace("_", "-").replace("non-b", "nonb"))
    if goal is None:
        raise ModelError(
            Fault(
                "to",
                f"there is no target {quote(to)}.",
                suggestion(to, [*map(str, names.values())]),
            )
        )
    if goal == "smallest":
        rules = [rule for rule in RULES if rule not in (ONE_PLACE_FEWER, LINE_HOLES)]
        same = (found for found in reachable(network, rules) if CHAIN in found.rewrite.preserves)
        return min(same, key=size_of).rewrite
    is_goal, wanted = _goal(goal)
    tried = []
    rules = [rule for rule in RULES if rule not in (*_RECOUNTING, *_ON_REQUEST)]
    rules += [rule for rule in wanted if rule in _ON_REQUEST]
    for found in reachable(network, rules):
        if is_goal(found):
            return found.rewrite
        tried.append(found)
    reasons = [
        f"{rule.name} {tried[0].refusals[rule.name]}"
        for rule in wanted
        if rule.name in tried[0].refusals
    ]
    if isinstance(goal, Blocking) and tried[0].view.has_routing:
        reasons[:0] = [
            identities.obstacle(found.view, goal)
            for found in tried
            if found is tried[0] or found.rewrite.rules == ("one-more-place",)
        ]
    lines = "".join(f"\n  {printable(reason)}" for reason in dict.fromkeys(reasons))
    source = f"{printable(network.source)}: " if network.source else ""
    raise NotApplicableError(f"{source}no chain of rules leads to {goal}.{lines}")


def size_of(found: Found) -> tuple[int, int]:
    view = found.view
    return view.jobs, int(view.room[view.room < UNLIMITED].sum())


def _goal(goal: str) -> tuple[Callable[[Found], bool], Sequence[Rule]]:
    """How to tell it, and the rules whose refusal explains a failure."""
    if goal == "nonblocking":
        return (
            lambda f: not (f.view.refuses.any() or f.view.regions),
            UNBLOCKING[:2],
        )
    if goal == "dual":
        return partial(_ends_with, _DUALS), _DUALS
    if goal == "reversed":
        return partial(_ends_with, [REVERSE_LINE]), [REVERSE_LINE]
    if goal == "closed":
        return lambda found: found.view.is_closed, [closing.CLOSING]
    wanted = [ONE_PLACE_FEWER if goal == Blocking.BAS else after_service.ONE_MORE_PLACE]
    return lambda found: set(found.view.mechanisms) == {goal}, wanted


def _ends_with(rules: Sequence[Rule], found: Found) -> bool:
    return bool(found.path) and found.path[-1].rule in rules
