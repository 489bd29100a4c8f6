"""What a region of JSIM limits: jobs by their weights, and memory by their sizes."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple
from xml.etree.ElementTree import Element

from pfqn.errors import quote
from pfqn.formats.jmt.elements import Findings, number

# For jobs and for memory: the tags and attributes of the limit, a class's limit, and a job's size.
_KINDS = (
    (
        ("globalConstraint", "maxJobs"),
        ("classConstraint", "maxJobsPerClass"),
        ("classWeight", "weight"),
    ),
    (
        ("globalMemoryConstraint", "maxMemory"),
        ("classMemoryConstraint", "maxMemoryPerClass"),
        ("classSize", "size"),
    ),
)
# A soft deadline acts only under disciplines that are refused by their names.
_TAGS = ("regionNode", "dropRules", "classSoftDeadline", *(t for k in _KINDS for t, _ in k))


class Constraints(NamedTuple):
    """Those that can bind. `totals` has, for the sizes of the classes, the most that fits."""

    totals: dict[tuple[int, ...], int]
    class_max: dict[str, int]
    dropped: list[str]


def constraints_of(
    region: Element,
    classes: list[str],
    most_jobs: Callable[[Collection[str]], float],
    findings: Findings,
) -> Constraints:
    """`classes` come to the region, and `most_jobs` says how many jobs some classes can have."""
    key = f"region {region.get('name')}"
    for element in (own for own in region if own.tag not in _TAGS):
        if any(text != "-1" for name, text in element.items() if name != "jobClass"):
            findings.lacks(key, f"the setting {quote(element.tag)}")

    def read(tag: str, attribute: str) -> dict[str | None, int]:
        return {own.get("jobClass"): number(own.get(attribute), key) for own in region.iter(tag)}

    totals: dict[tuple[int, ...], int] = {}
    class_max: dict[str, int] = {}
    for whole, each, size in ([read(*own) for own in kind] for kind in _KINDS):
        sizes = tuple(size.get(own, 1) for own in classes)
        for job_class, places in zip(classes, sizes, strict=True):
            if places > 0 and 0 <= (most := each.get(job_class, -1) // places) < most_jobs(
                [job_class]
            ):
                class_max[job_class] = min(most, class_max.get(job_class, most))
        most = whole.get(None, -1)
        if len(set(sizes)) == 1 and sizes[0] > 0:
            most, sizes = most // sizes[0], (1,) * len(sizes)
        if any(sizes) and 0 <= most < most_jobs(classes) * max(sizes):
            totals[sizes] = min(most, totals.get(sizes, most))
    if len(classes) == 1 and class_max:
        totals = {(1,): min([*totals.values(), class_max.popitem()[1]])}
    drops = {own.get("jobClass"): own.get("dropThisClass") for own in region.iter("dropRules")}
    return Constraints(totals, class_max, [own for own in classes if drops.get(own) == "true"])
