"""A network in a few words, and tables as HTML in which every name stays text."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pfqn.errors import printable
from pfqn.model.schema import Specification, Station
from pfqn.model.service import Service

# A notebook shows this many rows.
MOST_ROWS = 60


def station_facts(network: Specification, station: Station) -> dict[str, str]:
    """Its settings that are not the defaults, but for the routing."""
    facts: dict[str, Any] = {}
    if service := station.service:
        facts = dict(service.settings) if service.kind == "plain" else {"service": service.kind}
    facts |= {
        "servers": "inf"
        if station.servers == math.inf
        else station.servers != 1 and station.servers,
        "capacity": station.capacity,
        "waiting room": station.waiting_room,
        "blocking": network.mechanism(station),
        "discipline": station.discipline != "FCFS" and station.discipline,
        "ties": station.ties,
        "weight": station.weight,
        "arrival rate": station.arrival_rate,
        "arrivals": _time(station.arrivals),
        "saturated": station.saturated and "yes",
        "source": station.source and "yes",
        "service by load": bool(station.service_by_load) and "yes",
        "patience": _time(station.patience),
        "balking": bool(station.balking) and "yes",
        "choice": station.choice,
        "max forked": station.max_forked,
        "join": "all" if station.join == math.inf else station.join,
        "mtbf": station.mtbf,
        "mttr": station.mttr,
        "failure modes": len(station.failures) or None,
        "visits": station.visits,
        "classes": ", ".join(station.classes) or None,
    }
    return {key: str(own) for key, own in facts.items() if own is not None and own is not False}


def _time(time: Service | None) -> str | None:
    if time and time.kind == "plain":
        return " ".join(map(str, time.settings[0]))
    return time and time.kind


def figure(value: Any) -> str:
    """A float has six digits."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:#.6g}".rstrip(".") if value else "0"


def escaped(value: Any) -> str:
    return html.escape(printable(figure(value)))


def _cell(value: Any) -> str:
    """Jupyter takes the text between two dollar signs for mathematics, unless spans part them."""
    return escaped(value).replace("$", "<span>$</span>")


def html_facts(facts: Iterable[tuple[str, Any]]) -> str:
    left = 'style="text-align:left"'
    rows = (f"<tr><th {left}>{_cell(k)}</th><td {left}>{_cell(v)}</td></tr>" for k, v in facts)
    return f"<table>{''.join(rows)}</table>"


def html_table(rows: Sequence[Mapping[str, Any]], total: int) -> str:
    """`rows` are the first of `total`."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    head = "".join(f"<th>{_cell(key)}</th>" for key in keys)
    body = "".join(
        f"<tr>{''.join(f'<td>{_cell(row.get(key))}</td>' for key in keys)}</tr>" for row in rows
    )
    rest = f"<p>… and {total - len(rows):,} more</p>" if total > len(rows) else ""
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{rest}"


def network_html(network: Specification) -> str:
    rows = []
    for name, station in list(network.stations.items())[:MOST_ROWS]:
        shares = list((station.routing or {}).items())
        ways = (to if p == 1 or station.choice else f"{to} ({p})" for to, p in shares[:8])
        routing = ", ".join(ways)
        routing += ", …" * (len(shares) > 8)
        rows.append({"station": name, **station_facts(network, station), "routing": routing})
    title = f"<p><b>{_cell(repr(network)[1:-1])}</b></p>"
    return title + html_table(rows, len(network.stations))
