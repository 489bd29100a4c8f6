"""One self-contained HTML page about a result. It has no script, and loads nothing."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn.model.description import escaped, html_facts
from pfqn.model.network import Network
from pfqn.report.drawing import MOST_STATIONS, network_svg
from pfqn.report.shares import COLOURS, distributions_of, shares_of
from pfqn.report.tables import parts_of, reading_facts, system_rows
from pfqn.results import Result
from pfqn.structure.view import View

_MOST_DISTRIBUTIONS = 120
_MOST_BARS = 80
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2730; max-width: 1100px;
       margin: 2em auto; padding: 0 1em }
h1 { margin-bottom: 0; overflow-wrap: anywhere } h2 { margin-top: 1.8em; font-size: 1.2em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 3px 7px; text-align: right; vertical-align: top }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; min-width: 6em }
thead th { border-bottom: 1px solid #9aa5af } small { color: #5a6672; white-space: nowrap }
.wide { overflow-x: auto } .wide table { width: 100%; font-size: 13px }
tbody tr:hover { background: #f3f5f7 }
.warning { background: #fdf0d9; padding: .5em .8em }
.bar { display: flex; width: 130px; height: 13px; margin-top: 4px }
.key i { display: inline-block; width: .8em; height: .8em; margin: 0 .3em 0 1em }
.network { display: block; margin: auto; max-width: 100%; height: auto; font-size: 13px }
.arc { fill: none; stroke: #8793a0; marker-end: url(#tip) } marker { fill: #8793a0 }
.station circle { fill: none; stroke-width: 8 } .station .mark { stroke: #c0262d; stroke-width: 3 }
.station text { paint-order: stroke; stroke: #fff; stroke-width: 4 }
.bottleneck { color: #c0262d; fill: #c0262d; font-weight: 600 }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(190px, 1fr)); gap: 14px }
figure { margin: 0 } figure svg { width: 100%; font-size: 11px }
figcaption { overflow: hidden; text-overflow: ellipsis; white-space: nowrap; font-weight: 600 }
""" + "".join(
    f".{kind} {{ background: {colour}; stroke: {colour} }}\n" for kind, colour in COLOURS.items()
)


def report_page(network: Network, result: Result) -> str:
    title, shares = escaped(network.name or "Queueing network"), shares_of(result)
    summary = f"{len(result.stations):,} stations, solved exactly by {result.method}."
    if not result.exact:
        summary = f"These figures are approximate. They come from {result.method}."
    if result.bottleneck is not None:
        summary += (
            f' The bottleneck is <span class="bottleneck">{escaped(result.bottleneck)}</span>.'
        )
    if network.time_unit:
        summary += f" The unit of time is {escaped(network.time_unit)}."
    picture = f"<p>Networks of more than {MOST_STATIONS} stations are not drawn.</p>"
    if len(result.stations) <= MOST_STATIONS:
        picture = network_svg(View(network), shares, result.bottleneck)
    key = "".join(f'<i class="{kind}"></i>{kind}' for kind in COLOURS)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>{_STYLE}</style></head><body>
<h1>{title}</h1><p{"" if result.exact else ' class="warning"'}>{summary}</p>
<h2>The whole system</h2>{_system(result)}
{picture}<p class="key">Shares of the servers' time:{key}</p>
<h2>Stations</h2><div class="wide">{_table(result, shares)}</div>
<h2>Queue-length distributions</h2>{_charts(result)}
<h2>How it was solved</h2>{html_facts([*result.facts(), *reading_facts(network)])}
</body></html>
"""


def _system(result: Result) -> str:
    head, *rows = system_rows(result)
    titles = "".join(f"<th>{escaped(title)}</th>" for title in head)
    lines = ("".join(f"<td>{escaped(cell)}</td>" for cell in row) for row in rows)
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><thead><tr>{titles}</tr></thead><tbody>{body}</tbody></table>"


def _table(result: Result, shares: Any) -> str:
    shown, rows = result.measures_shown(), []
    for name, own in parts_of(result):
        bar = ""
        if name in result.stations:
            for kind, share in zip(COLOURS, shares[result.stations.index[name]], strict=True):
                bar += f'<i class="{kind}" style="width:{share:.2%}" title="{share:.1%}"></i>'
        cells = [escaped(name), f'<div class="bar">{bar}</div>']
        for measure in shown:
            ends = own.get("intervals", {}).get(measure)
            note = f"<br><small>{ends[0]:.4g} to {ends[1]:.4g}</small>" if ends else ""
            cells.append(escaped(float(own[measure])) + note)
        marked = ' class="bottleneck"' * (name == result.bottleneck)
        rows.append(f"<tr{marked}>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>\n")
    head = "".join(f"<th>{word.replace('_', ' ')}</th>" for word in ("station", "", *shown))
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"


def _charts(result: Result) -> str:
    found = distributions_of(result, _MOST_DISTRIBUTIONS)
    if not found:
        return f"<p>The method {result.method} gives none here.</p>"
    note = f"<p>These are the {len(found)} longest queues.</p>" * (
        len(found) < len(result.stations)
    )
    return f'{note}<div class="charts">{"".join(_chart(*own) for own in found.items())}</div>'


def _chart(name: str, chances: Any) -> str:
    """A long distribution has the mean of several counts in each bar."""
    first = int(np.argmax(chances > 1e-4 * chances.max())) if len(chances) > _MOST_BARS else 0
    groups = np.array_split(chances[first:], min(_MOST_BARS, len(chances) - first))
    heights, width = np.array([own.mean() for own in groups]), 150 / len(groups)
    bars = "".join(
        f"M{38 + k * width:.1f} 70v{-62 * height / heights.max():.1f}h{0.86 * width:.2f}V70z"
        for k, height in enumerate(heights)
    )
    return (
        f'<figure><figcaption>{escaped(name)}</figcaption><svg viewBox="0 0 190 86">'
        f'<path d="{bars}" fill="{COLOURS["working"]}"/>'
        '<path d="M37 8V70H188" fill="none" stroke="#8793a0"/>'
        f'<g fill="#5a6672" text-anchor="end"><text x="34" y="14">{heights.max():.2g}</text>'
        f'<text x="188" y="83">{len(chances) - 1}</text><text x="124" y="83">jobs</text>'
        f'<text x="38" y="83" text-anchor="start">{first}</text></g></svg></figure>\n'
    )
