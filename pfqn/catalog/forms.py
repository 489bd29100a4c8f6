"""The catalog. The first form that applies is the one that a solve uses and names."""

from pfqn.catalog import after_service, central_server, holes
from pfqn.catalog.conditions import (
    SHARED,
    blocks_by,
    has_fixed_routing,
    is_exponential,
    is_insensitive,
    is_reversible,
    nothing_binds,
    repeats_service,
    uses_somewhere,
)
from pfqn.catalog.form import ProductForm
from pfqn.catalog.weights import standard_weights
from pfqn.model.mechanisms import Blocking

SURVEY = "Balsamo's survey of networks with finite capacities"

BCMP = ProductForm(
    name="BCMP",
    summary="no blocking",
    source="Baskett, Chandy, Muntz and Palacios 1975",
    conditions=(nothing_binds, has_fixed_routing, is_insensitive, *SHARED),
    weights=standard_weights,
)
PF1 = ProductForm(
    name="PF1",
    summary="two stations",
    source=f"{SURVEY}, Tables I and II",
    conditions=(
        after_service.has_two_stations,
        after_service.waits_for_the_other,
        has_fixed_routing,
        is_insensitive,
        *SHARED,
    ),
    weights=after_service.after_service_weights,
)
PF2 = ProductForm(
    name="PF2",
    summary="few free places",
    source=f"{SURVEY}, Tables I and II",
    conditions=(
        holes.has_few_holes,
        repeats_service,
        holes.has_plain_servers,
        after_service.refuses_only_when_full,
        has_fixed_routing,
        is_exponential,
        *SHARED,
    ),
    weights=holes.hole_weights,
)
PF3 = ProductForm(
    name="PF3",
    summary="central server",
    source=f"{SURVEY}, Table I",
    conditions=(
        central_server.is_central_server,
        repeats_service,
        is_insensitive,
        *SHARED,
        central_server.routing_separates,
    ),
    weights=central_server.central_server_weights,
)
PF4 = ProductForm(
    name="PF4",
    summary="reversible routing, repeated service",
    source="Akyildiz and von Brand, on rejection blocking",
    conditions=(blocks_by(Blocking.RS_RD), is_reversible, is_insensitive, *SHARED),
    weights=standard_weights,
)
PF5 = ProductForm(
    name="PF5",
    summary="reversible routing, Stop",
    source=f"{SURVEY}, Tables I and II",
    conditions=(
        uses_somewhere(Blocking.STOP),
        blocks_by(Blocking.STOP, Blocking.RS_RD),
        is_reversible,
        is_insensitive,
        *SHARED,
    ),
    weights=standard_weights,
)
PF7 = ProductForm(
    name="PF7",
    summary="blocking after service, one blocked job",
    source="Onvural and Perros 1987, Theorem 2",
    conditions=(
        after_service.at_most_one_blocked,
        blocks_by(Blocking.BAS),
        after_service.refuses_only_when_full,
        has_fixed_routing,
        is_exponential,
        *SHARED,
    ),
    weights=after_service.after_service_weights,
)

# PF3 follows PF4 and PF5, so that it is named only where it says more than they do.
FORMS = (BCMP, PF1, PF2, PF4, PF5, PF3, PF7)
