"""The list of rules, and the search for what they reach."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

from pfqn.catalog.form import Subject
from pfqn.equivalence import after_service, closing, identities, shifts, unblocking
from pfqn.equivalence.rule import CHAIN, Rewrite, Rule
from pfqn.errors import Fault, ModelError, NotApplicableError, printable, quote, suggestion
from pfqn.model.budget import Budget, timed
from pfqn.model.evaluation import UnboundParameterError
from pfqn.model.layout import UNLIMITED, layout_of
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network, require_network
from pfqn.model.unbound import require_values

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
)
# These change what counts as a job, which is not what a user who names a target expects.
_RECOUNTING = (*SHRINKING, shifts.HOLES, shifts.LEVEL)
GOALS = ("nonblocking", "dual", "closed", "smallest")
_MOST_FOUND = 200


class Found(NamedTuple):
    """`refusals` says, for each rule that was tried and did not apply, why not."""

    rewrite: Rewrite
    subject: Subject
    refusals: dict[str, str]


def identity_of(subject: Subject) -> Hashable:
    """Equal for networks that differ only in how they are written."""
    layout, known = subject.layout, subject.scope.known

    def plain(value: object) -> object:
        number = known(value)  # type: ignore[arg-type]
        return value if number is None else float(number)

    if "stations" not in subject.findings:
        subject.findings["stations"] = frozenset(
            (
                name,
                room,
                s.service and (plain(s.service.rate) if s.service.rate else s.service),
                frozenset((to, plain(share)) for to, share in (s.routing or {}).items()),
                (s.visits, s.arrival_rate, s.rate_factors, s.acceptance, s.classes, s.groups),
                (s.servers, s.discipline, s.saturated),
            )
            for name, s, room in zip(
                layout.names, layout.stations, layout.room.tolist(), strict=True
            )
        )
    network, mechanisms = (
        layout.network,
        frozenset(zip(layout.names, layout.mechanisms, strict=True)),
    )
    limits = layout.jobs, network.population_limits, network.classes, network.regions
    return subject.findings["stations"], mechanisms, limits, network.parameters, network.deadlock


def reachable(
    network: Network, rules: Sequence[Rule] = RULES, budget: Budget | None = None
) -> Iterator[Found]:
    """The network itself, and then each other one once, by the shortest chain."""
    require_network(network)
    try:
        start = Subject(layout_of(network, budget))
    except UnboundParameterError:
        require_values(network)
        raise
    queue = [(Found(Rewrite(network, network), start, {}), frozenset[str]())]
    seen = {identity_of(start)}
    yield queue[0][0]
    for (rewrite, subject, refusals), done in queue:
        steps = {}
        for rule in timed(rule for rule in rules if rule.name not in done):
            try:
                step = rule.step(subject)
            except UnboundParameterError as error:
                step = f"needs a value for the parameter {error.name}"
            if isinstance(step, str):
                refusals[rule.name] = step
            else:
                steps[rule] = step
        for rule, step in timed(steps.items()):
            child = Subject(layout_of(step.network, budget))
            renames = rule in identities.IDENTITIES.values()
            if renames:
                child.findings["stations"] = subject.findings["stations"]
            if (key := identity_of(child)) not in seen and len(seen) < _MOST_FOUND:
                seen.add(key)
                found = Found(rewrite.then(rule, step), child, {})
                # What applies to a network applies in the same way after a change of mechanism.
                if rule not in UNBLOCKING:
                    skipped = done | {other.name for other in steps} if renames else frozenset()
                    queue.append((found, skipped))
                yield found


def equivalents(network: Network) -> list[Rewrite]:
    """Every other network that the rules reach, each by its shortest chain."""
    return [found.rewrite for found in reachable(network)][1:]


def rewrite(network: Network, to: str) -> Rewrite:
    """The shortest chain to a mechanism, or to "nonblocking", "dual", "closed" or "smallest"."""
    names = {name.lower(): name for name in (*Blocking, *GOALS)}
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
        same = (found for found in reachable(network) if CHAIN in found.rewrite.preserves)
        return min(same, key=size_of).rewrite
    is_goal, wanted = _goal(goal)
    tried = []
    rules = [
        rule for rule in RULES if rule not in _RECOUNTING or (goal == "dual" and rule in wanted)
    ]
    for found in reachable(network, rules):
        if is_goal(found):
            return found.rewrite
        tried.append(found)
    reasons = [
        f"{rule.name} {tried[0].refusals[rule.name]}"
        for rule in wanted
        if rule.name in tried[0].refusals
    ]
    if isinstance(goal, Blocking) and tried[0].subject.layout.has_routing:
        reasons[:0] = [
            identities.obstacle(found.subject, goal)
            for found in tried
            if found is tried[0] or found.rewrite.rules == ("one-more-place",)
        ]
    lines = "".join(f"\n  {printable(reason)}" for reason in dict.fromkeys(reasons))
    source = f"{printable(network.source)}: " if network.source else ""
    raise NotApplicableError(f"{source}no chain of rules leads to {goal}.{lines}")


def size_of(found: Found) -> tuple[int, int]:
    layout = found.subject.layout
    return layout.jobs, int(layout.room[layout.room < UNLIMITED].sum())


def _goal(goal: str) -> tuple[Callable[[Found], bool], Sequence[Rule]]:
    """How to tell it, and the rules whose refusal explains a failure."""
    if goal == "nonblocking":
        return (
            lambda f: not (f.subject.layout.refuses.any() or f.subject.layout.regions),
            UNBLOCKING[:2],
        )
    if goal == "dual":
        return lambda found: found.rewrite.rules[-1:] == (shifts.HOLES.name,), [shifts.HOLES]
    if goal == "closed":
        return lambda found: found.subject.layout.is_closed, [closing.CLOSING]
    wanted = [after_service.ONE_MORE_PLACE] if goal != Blocking.BAS else []
    return lambda found: set(found.subject.layout.mechanisms) == {goal}, wanted


def link(first: Network, second: Network) -> tuple[Rewrite, Rewrite] | None:
    """The shortest chains that take two networks to the same one."""
    ends = {identity_of(found.subject): found.rewrite for found in reachable(second)}
    pairs = (
        (f.rewrite, ends[key]) for f in reachable(first) if (key := identity_of(f.subject)) in ends
    )
    return min(
        pairs,
        key=lambda pair: (len(pair[0].rules) + len(pair[1].rules), len(pair[1].rules)),
        default=None,
    )
