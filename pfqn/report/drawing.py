"""The network as SVG: in layers where it is narrow, and on a ring where it is not."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

from pfqn.model.description import escaped
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.graph import reachable
from pfqn.results.shares import COLOURS
from pfqn.structure.view import View

Point = complex
MOST_STATIONS = 400
_MOST_ARCS = 3000
_RADIUS, _ACROSS, _DOWN = 17, 104, 84
_COLUMNS, _WIDEST = 9, 6
# On a narrow screen it scrolls rather than shrink below this.
_SMALLEST_SCALE = 0.5


def network_svg(view: View, shares: Array, bottleneck: str | None) -> str:
    arcs = view.arc_list(view.moves)
    layered = _in_layers(view)
    points = layered or _on_a_ring(view)
    margin = complex(70, 62) if layered else complex(125, 125)
    low = complex(min(z.real for z in points), min(z.imag for z in points)) - margin
    size = complex(max(z.real for z in points), max(z.imag for z in points)) + margin - low
    both = set(arcs)
    parts = [
        _arc(points[i], points[j], (j, i) in both, bool(layered)) for i, j in arcs[:_MOST_ARCS]
    ]
    for i, name in enumerate(view.names):
        outward = None if layered or not points[i] else points[i] / abs(points[i])
        parts += _ends(view, i, points[i])
        parts.append(_station(name, points[i], shares[i], name == bottleneck, outward))
    box = f"{low.real:.0f} {low.imag:.0f} {size.real:.0f} {size.imag:.0f}"
    return (
        f'<svg class="network" viewBox="{box}" width="{size.real:.0f}" role="img" '
        f'style="min-width:{_SMALLEST_SCALE * size.real:.0f}px" '
        'aria-label="The network"><marker id="tip" viewBox="0 0 8 8" refX="7" refY="4" '
        'markerWidth="7" markerHeight="7" orient="auto"><path d="M0 0L8 4L0 8z"/></marker>'
        f"{''.join(parts)}</svg>"
    )


def _in_layers(view: View) -> list[Point] | None:
    """By the distance from the entries. A long line winds to and fro."""
    parents = reachable(view.successors(view.moves), view.entries or [0])
    depth: dict[int, int] = {}
    for i, parent in parents.items():
        depth[i] = depth.get(parent, -1) + 1
    for i in range(view.size):
        depth.setdefault(i, 0 if view.has_routing else i)
    widths, seen, points = Counter(depth.values()), Counter[int](), []
    if (widest := max(widths.values())) > _WIDEST:
        return None
    for i in range(view.size):
        row, column = divmod(depth[i], _COLUMNS)
        column = _COLUMNS - 1 - column if row % 2 else column
        height = row * widest + seen[depth[i]] - (widths[depth[i]] - 1) / 2
        points.append(complex(column * _ACROSS * (1.5 if len(widths) < 5 else 1), height * _DOWN))
        seen[depth[i]] += 1
    return points


def _on_a_ring(view: View) -> list[Point]:
    """A station that is on most of the arcs goes in the middle."""
    ends = Counter(end for arc in view.arc_list(view.moves) for end in arc)
    hub = next((i for i, count in ends.items() if 3 * count > ends.total()), -1)
    rim = [i for i in range(view.size) if i != hub]
    radius, points = max(130, 6.2 * len(rim)), [0j] * view.size
    for k, i in enumerate(rim):
        points[i] = -1j * radius * 1j ** (4 * k / len(rim))
    return points


def _at(point: Point) -> str:
    return f"{point.real:.1f} {point.imag:.1f}"


def _arc(start: Point, end: Point, has_return: bool, is_layered: bool) -> str:
    """It bends to pass its return, or the stations that lie between."""
    length = abs(end - start)
    bend = 44 * (is_layered and length > 1.9 * _ACROSS) or 11 * has_return
    middle = (start + end) / 2 + 1j * (end - start) / length * bend * 2
    start, end = (z + (middle - z) / abs(middle - z) * (_RADIUS + 4) for z in (start, end))
    return f'<path class="arc" d="M{_at(start)}Q{_at(middle)} {_at(end)}"/>'


def _ends(view: View, i: int, point: Point) -> Iterator[str]:
    """Short arrows from and to the outside."""
    if i in view.entries:
        yield f'<path class="arc" d="M{_at(point - 42 - 20j)}L{_at(point - 20 - 9j)}"/>'
    if (view.targets[view.senders == i] == view.size).any():
        yield f'<path class="arc" d="M{_at(point + 20 - 9j)}L{_at(point + 42 - 20j)}"/>'


def _station(
    name: str, point: Point, shares: Array, is_bottleneck: bool, outward: Point | None
) -> str:
    """A ring of its four shares."""
    rings = "".join(
        f'<circle class="{kind}" r="{_RADIUS - 4}" pathLength="1" transform="rotate(-90)" '
        f'stroke-dasharray="0 {shares[:k].sum():.4f} {shares[k]:.4f} 1"/>'
        for k, kind in enumerate(COLOURS)
    )
    place = 'y="34" text-anchor="middle"'
    if outward is not None:
        angle, side = math.degrees(math.atan2(outward.imag, outward.real)), outward.real < 0
        place = f'x="{-26 if side else 26}" y="4" transform="rotate({angle + 180 * side:.1f})"'
        place += ' text-anchor="end"' * side
    short = name if len(name) <= 15 else f"{name[:14]}…"
    words = ", ".join(f"{share:.1%} {kind}" for kind, share in zip(COLOURS, shares, strict=True))
    mark = f'<circle class="mark" r="{_RADIUS + 2}"/>' * is_bottleneck
    note = '<text y="-26" text-anchor="middle">bottleneck</text>' * (is_bottleneck and not outward)
    return (
        f'<g class="station{" bottleneck" * is_bottleneck}" transform="translate({_at(point)})">'
        f"<title>{escaped(name)}: {words}</title>{rings}{mark}{note}"
        f"<text {place}>{escaped(short)}</text></g>"
    )
