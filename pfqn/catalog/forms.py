"""The catalog. The first form that applies is the one that a solve uses and names."""

from pfqn.catalog import (
    after_service,
    central_server,
    classes,
    control,
    holes,
    mixed,
    multirate,
    overall,
    skipping,
)
from pfqn.catalog.conditions import (
    SHARED,
    blocks_by,
    has_fixed_routing,
    has_no_regions,
    has_one_class,
    is_closed,
    is_exponential,
    is_insensitive,
    is_reversible,
    nothing_binds,
    repeats_service,
    uses_somewhere,
)
from pfqn.catalog.connection import is_connected
from pfqn.catalog.form import Condition, ProductForm, Property, Verdict
from pfqn.catalog.tables import is_invariant
from pfqn.catalog.weights import standard_weights
from pfqn.model.features import BASIC, CLASS_MAX, NORMAL_AND_PARETO, SIZES, SKIP
from pfqn.model.mechanisms import Blocking
from pfqn.structure.view import View

SURVEY = "Balsamo's survey of networks with finite capacities"

CLOSED = (is_closed, has_no_regions, *SHARED)
UNBLOCKED = (nothing_binds, has_fixed_routing, is_insensitive, is_invariant, has_no_regions)
REVERSIBLE = (is_reversible, is_insensitive, control.is_uniform, control.never_recirculates)

BCMP = ProductForm(
    name="BCMP",
    summary="no blocking",
    source="Baskett, Chandy, Muntz and Palacios 1975",
    conditions=(*UNBLOCKED, control.is_absent, *SHARED),
    weights=standard_weights,
    supports=BASIC | NORMAL_AND_PARETO,
    properties=(
        Property.INSENSITIVE,
        Property.FEWER_JOBS,
        Property.ARRIVAL_THEOREM,
        Property.MEAN_VALUES,
    ),
)
PF1 = ProductForm(
    name="PF1",
    summary="two stations",
    source=f"{SURVEY}, Tables I and II",
    conditions=(
        after_service.has_two_stations,
        after_service.waits_for_the_other,
        after_service.ignores_classes,
        has_fixed_routing,
        is_insensitive,
        classes.is_separable,
        *CLOSED,
    ),
    weights=after_service.after_service_weights,
    supports=BASIC,
    properties=(
        Property.INSENSITIVE,
        Property.FEWER_JOBS,
        Property.ARRIVAL_THEOREM,
        Property.EXCHANGEABLE,
    ),
)
PF2 = ProductForm(
    name="PF2",
    summary="few free places",
    source=f"{SURVEY}, Tables I and II",
    conditions=(
        has_one_class,
        holes.has_few_holes,
        repeats_service,
        holes.has_plain_servers,
        after_service.refuses_only_when_full,
        has_fixed_routing,
        is_exponential,
        *CLOSED,
    ),
    weights=holes.hole_weights,
    supports=BASIC,
    properties=(Property.HOLES, Property.ARRIVAL_THEOREM),
)
PF3 = ProductForm(
    name="PF3",
    summary="central server",
    source=f"{SURVEY}, Table I",
    conditions=(
        central_server.is_central_server,
        repeats_service,
        is_insensitive,
        classes.are_fixed,
        *CLOSED,
        central_server.routing_separates,
        is_invariant,
        is_connected,
    ),
    weights=central_server.central_server_weights,
    supports=BASIC,
    properties=(Property.INSENSITIVE, Property.FEWER_JOBS, Property.ARRIVAL_THEOREM),
)
PF4 = ProductForm(
    name="PF4",
    summary="reversible routing, repeated service",
    source="Akyildiz and von Brand, on rejection blocking",
    conditions=(
        blocks_by(Blocking.RS_RD),
        *REVERSIBLE,
        classes.is_separable,
        *SHARED,
        is_connected,
    ),
    weights=standard_weights,
    supports=BASIC,
    properties=(
        Property.INSENSITIVE,
        Property.FEWER_JOBS,
        Property.ARRIVAL_THEOREM,
        Property.TRUNCATION,
    ),
)
PF5 = ProductForm(
    name="PF5",
    summary="reversible routing, Stop",
    source=f"{SURVEY}, Tables I and II",
    conditions=(
        uses_somewhere(Blocking.STOP),
        blocks_by(Blocking.STOP, Blocking.RS_RD),
        *REVERSIBLE,
        classes.is_separable,
        *SHARED,
        is_connected,
    ),
    weights=standard_weights,
    supports=BASIC,
    properties=(Property.INSENSITIVE, Property.FEWER_JOBS, Property.ARRIVAL_THEOREM),
)
PF6 = ProductForm(
    name="PF6",
    summary="reversible routing, interdependent classes",
    source=f"{SURVEY}, Table I, in our reading",
    conditions=(
        classes.are_several,
        classes.are_fixed,
        blocks_by(Blocking.RS_RD, Blocking.STOP),
        *REVERSIBLE,
        is_invariant,
        *SHARED,
        is_connected,
    ),
    weights=standard_weights,
    supports=BASIC,
    properties=(Property.INSENSITIVE, Property.ARRIVAL_THEOREM),
)
PF7 = ProductForm(
    name="PF7",
    summary="blocking after service, one blocked job",
    source="Onvural and Perros 1987, Theorem 2",
    conditions=(
        after_service.at_most_one_blocked,
        blocks_by(Blocking.BAS),
        after_service.refuses_only_when_full,
        after_service.ignores_classes,
        has_fixed_routing,
        is_exponential,
        *CLOSED,
    ),
    weights=after_service.after_service_weights,
    supports=BASIC,
    properties=(Property.FEWER_JOBS,),
)
PF8 = ProductForm(
    name="PF8",
    summary="limits on the population of an open network",
    source=f"{SURVEY}, Tables I and II",
    conditions=(control.is_present, *UNBLOCKED, control.is_uniform, *SHARED),
    weights=standard_weights,
    supports=BASIC,
    properties=(Property.INSENSITIVE, Property.CONTROL),
)
PF9 = ProductForm(
    name="PF9",
    summary="BBS-O that stops the whole network",
    source="pfqn's own; docs/product-forms.md has the proof",
    conditions=(
        has_one_class,
        overall.stops_when_refused,
        overall.all_send_to_the_finite,
        overall.at_most_one_full,
        after_service.refuses_only_when_full,
        has_fixed_routing,
        is_exponential,
        *CLOSED,
    ),
    weights=overall.overall_weights,
    supports=BASIC,
    properties=(Property.FEWER_JOBS,),
)
PF10 = ProductForm(
    name="PF10",
    summary="a refused job skips the station",
    source="known as skip-over or jump-over blocking; docs/product-forms.md has a proof",
    conditions=(
        skipping.always_skips,
        has_fixed_routing,
        is_insensitive,
        skipping.lets_jobs_leave,
        control.is_uniform,
        classes.is_separable,
        *SHARED,
        skipping.is_connected,
    ),
    weights=skipping.skipping_weights,
    supports=BASIC | SKIP | SIZES | CLASS_MAX,
    properties=(Property.INSENSITIVE, Property.FEWER_JOBS, Property.OWN_SOLVER),
)
PF11 = ProductForm(
    name="PF11",
    summary="jobs of several sizes in a region",
    source="the multirate loss model of Kaufman and of Roberts",
    conditions=(
        multirate.has_sizes,
        multirate.is_truncated,
        is_insensitive,
        control.is_absent,
        classes.is_separable,
        *SHARED,
        multirate.is_connected,
    ),
    weights=standard_weights,
    supports=BASIC | SIZES | CLASS_MAX,
    properties=(Property.INSENSITIVE, Property.OWN_SOLVER),
)
PF12 = ProductForm(
    name="PF12",
    summary="one refused job, under BAS and repeated service",
    source="pfqn's own; docs/product-forms.md has the proof",
    conditions=(
        has_one_class,
        after_service.at_most_one_blocked,
        mixed.holds_or_repeats,
        after_service.refuses_only_when_full,
        has_fixed_routing,
        is_exponential,
        *CLOSED,
        mixed.refusals_cancel,
    ),
    weights=after_service.after_service_weights,
    supports=BASIC,
    properties=(Property.FEWER_JOBS,),
)

# PF3 and PF6 follow PF4 and PF5, so that they are named only where they say more.
FORMS = (BCMP, PF8, PF1, PF2, PF4, PF5, PF6, PF3, PF7, PF9, PF10, PF11, PF12)


def form_of(view: View, *properties: Property) -> ProductForm | None:
    """The first form that applies, among those with these properties."""
    having = (form for form in FORMS if all(own in form.properties for own in properties))
    return next((form for form in having if form.applies(view)), None)


def has_form(wanted: Property) -> Condition:
    """Where it is not met, its reason is the first obstacle to such a form."""

    def test(view: View) -> Verdict:
        if form := form_of(view, wanted):
            return True, f"{form.name} applies"
        misses = [
            (form.name, next(check for check in form.checks(view) if not check.met))
            for form in FORMS
            if wanted in form.properties
        ]
        name, check = max(misses, key=lambda miss: miss[1].status == "undecided")
        met = None if check.status == "undecided" else False
        return met, f"{name} needs {check.condition}: {check.reason}"

    return Condition(wanted.value, test)
