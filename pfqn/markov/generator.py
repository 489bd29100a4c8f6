"""The generator of a network's chain, for users who want to work with it themselves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np

from pfqn.dynamics.process import ProcessDynamics
from pfqn.dynamics.state import UNDRAWN, Job, State
from pfqn.markov.building import Graph
from pfqn.markov.encoding import Encoding
from pfqn.markov.packed import column, unpacked
from pfqn.markov.process_chain import listing_of
from pfqn.markov.rows import COMPILED
from pfqn.markov.solution import recurrent_chain
from pfqn.markov.solver import ceilings_of, quantities_of
from pfqn.model.features import require_support
from pfqn.model.network import Network, require_network
from pfqn.model.process import Process
from pfqn.model.unbound import require_values
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget
from pfqn.structure.view import View

if TYPE_CHECKING:
    from scipy.sparse import csr_array


SUPPORTS = COMPILED


class JobLabel(NamedTuple):
    """A job's phase and destination are None until it has drawn them."""

    job_class: str | None
    phase: int | None
    destination: str | None


class StateLabel(NamedTuple):
    """`jobs` are in station order, and `blocked` has (sender, destination), the earliest first.

    `serving` and `waiting` list a station's other jobs, where something tells them apart.
    `phases` are those of the MAPs and of the arrivals; then the turns of round robin; and then the
    condition of each server that can fail, which is 0 when it is new.
    """

    jobs: tuple[int, ...]
    blocked: tuple[tuple[str, str], ...]
    serving: tuple[tuple[str, tuple[JobLabel, ...]], ...]
    waiting: tuple[tuple[str, tuple[JobLabel, ...]], ...]
    phases: tuple[int, ...]


def label_of(view: View, state: State) -> StateLabel:
    def name(p: int) -> str:
        return "exit" if p == view.pair_count else view.pair_name(p)

    def label(job: Job) -> JobLabel:
        phase = None if job.phase == UNDRAWN else job.phase
        target = None if job.target == UNDRAWN else name(job.target)
        return JobLabel(view.classes[view.class_of[job.pair]], phase, target)

    serving, waiting = (
        tuple(
            (station, tuple(map(label, line[part])))
            for station, line in zip(view.names, state.lines, strict=True)
            if any(
                len(view.classes) > 1 or max(job.phase, job.target) != UNDRAWN for job in line[part]
            )
        )
        for part in (0, 1)
    )
    jobs = tuple(sum(state.counts[p] for p in own) for own in view.at)
    blocked = tuple((name(p), name(q)) for p, q in state.blocked)
    servers = [(server.station, server.condition) for server in state.servers]
    for i, line in enumerate(state.lines):
        servers += [(i, job.server) for job in line.serving if job.server != UNDRAWN]
    conditions = tuple(condition for _, condition in sorted(servers))
    return StateLabel(jobs, blocked, serving, waiting, state.phases + conditions)


class StateLabels(Sequence[StateLabel]):
    """Each label is made when it is asked for. `jobs` has all the job counts as one array."""

    def __init__(self, encoding: Encoding, states: Array) -> None:
        self._encoding, self._states = encoding, states

    def __len__(self) -> int:
        return len(self._states)

    @overload
    def __getitem__(self, k: int) -> StateLabel: ...
    @overload
    def __getitem__(self, k: slice) -> StateLabels: ...
    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return StateLabels(self._encoding, self._states[k])
        return label_of(self._encoding.view, unpacked(self._encoding, self._states[k]))

    @property
    def jobs(self) -> Integers:
        fields = self._encoding.fields[: self._encoding.view.size]
        return np.stack([column(self._states, field) for field in fields], axis=1)


class Generator(NamedTuple):
    """`matrix[i, j]` is the rate from `states[i]` to `states[j]`. Its rows sum to 0."""

    matrix: csr_array[np.float64]
    states: Sequence[Any]


def generator(network: Network | Process, max_memory: int | str | None = None) -> Generator:
    """The generator matrix of a network's Markov chain, on its recurrent states.

    It is not lumped. Queues with no limit are cut off as `solve` cuts them.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.

    Returns:
        A scipy sparse `matrix`, and the `states` of its rows. Each has `jobs` and `blocked`;
        in a `Process`, each is a tuple of the counts, or a state of its function.

    Example:
        >>> matrix, states = pfqn.generator(pfqn.tandem([2], capacities=1, arrival_rate=1))
        >>> matrix.toarray().tolist(), [state.jobs for state in states]
        ([[-1.0, 1.0], [2.0, -2.0]], [(0,), (1,)])

    Source:
        docs/markov.md.
    """
    if isinstance(network, Process):
        listing = listing_of(ProcessDynamics(network), Budget.of(None, max_memory))
        return Generator(_matrix(listing.graph), listing.states)
    require_network(network)
    require_support(network, SUPPORTS, "the generator")
    require_values(network)
    quantities = quantities_of(View(network, Budget.of(None, max_memory)))
    encoding = Encoding(quantities, ceilings_of(quantities))
    states, graph, *_ = recurrent_chain(encoding)
    return Generator(_matrix(graph), StateLabels(encoding, states))


def _matrix(graph: Graph) -> csr_array[np.float64]:
    from scipy.sparse import coo_array, diags_array

    sources, targets, chances = graph.joined()
    rates = coo_array((chances * graph.outflows[sources], (sources, targets)), (graph.size,) * 2)
    return (rates - diags_array(graph.outflows)).tocsr()
