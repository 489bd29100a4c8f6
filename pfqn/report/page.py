"""One self-contained HTML page about a result. It has no script, and loads nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfqn.model.description import escaped
from pfqn.model.network import Network
from pfqn.report.drawing import MOST_STATIONS, network_svg
from pfqn.report.parts import Section, facts_html, paragraph, split_html, table_html
from pfqn.report.tables import reading_facts
from pfqn.results import Result
from pfqn.results.shares import COLOURS, distributions_of, shares_of
from pfqn.results.tables import heading, system_table, with_classes
from pfqn.structure.view import View

_MOST_DISTRIBUTIONS = 120
_MOST_BARS = 80
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2730; background: #fff; max-width: 1100px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
.mean { background: #5a6672 } h3 { font-size: 1em } h3 small { font-weight: 400 }
h1 { margin-bottom: 0; line-height: 1.2 } h2 { margin-top: 1.8em; font-size: 1.2em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 3px 7px; text-align: right; vertical-align: top; overflow-wrap: normal }
td { white-space: nowrap } thead th { border-bottom: 1px solid #9aa5af; vertical-align: bottom }
.text { text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 6em }
small { color: #5a6672 } tbody tr:hover { background: #f3f5f7 }
.wide { overflow-x: auto; margin: .6em 0 } .all { width: 100%; font-size: 13px }
.warning { background: #fdf0d9; padding: .5em .8em }
.bars { display: grid; grid-template-columns: fit-content(30%) 1fr max-content; gap: 3px 10px;
        align-items: center; font-variant-numeric: tabular-nums }
.bars > :nth-child(3n) { text-align: right }
.bar { display: flex; height: 17px; font-size: 11px; line-height: 17px; min-width: 0 }
.bar i { color: #fff; font-style: normal; text-align: center; overflow: hidden; white-space: pre }
.bar .starved, .bar .blocked { color: #1d2730 }
.key span { white-space: nowrap; margin-right: 1em; display: inline-block }
.key i { display: inline-block; width: .8em; height: .8em; margin-right: .3em }
th.text { overflow-wrap: normal }
.network { display: block; margin: auto; max-width: 100%; height: auto; font-size: 13px }
.arc { fill: none; stroke: #8793a0; marker-end: url(#tip) } marker { fill: #8793a0 }
.station circle { fill: none; stroke-width: 8 } .station .mark { stroke: #c0262d; stroke-width: 3 }
.station text { paint-order: stroke; stroke: #fff; stroke-width: 4 }
.bottleneck { color: #c0262d; fill: #c0262d; font-weight: 600 }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(190px, 1fr)); gap: 14px }
figure { margin: 0 } figure svg { width: 100%; font-size: 11px }
figcaption { overflow: hidden; text-overflow: ellipsis; white-space: nowrap; font-weight: 600 }
@media (max-width: 600px) {
  body { font-size: 14px; margin-top: 1em } h1 { font-size: 1.5em } .bar { font-size: 0 }
  table, .all, .bars { font-size: 12px } th, td { padding: 3px 4px } .text { min-width: 5em }
  .charts { grid-template-columns: 1fr 1fr } figure { min-width: 0 }
}
""" + "".join(
    f".{kind} {{ background: {colour}; stroke: {colour} }}\n" for kind, colour in COLOURS.items()
)


def report_page(
    network: Network, result: Result, first: Sequence[Section] = (), later: Sequence[Section] = ()
) -> str:
    """Other sections come `first`, or `later`: before the table of the stations."""
    title = escaped(network.name or "Queueing network")
    count = len(result.stations)
    summary = f"{count:,} station{'s' * (count > 1)}, solved exactly by {result.method}."
    if not result.exact:
        summary = f"These figures are approximate. They come from {result.method}."
    if result.bottleneck is not None:
        summary += (
            f' The bottleneck is <span class="bottleneck">{escaped(result.bottleneck)}</span>.'
        )
    if network.time_unit:
        summary += f" The unit of time is {escaped(network.time_unit)}."
    system = table_html(system_table(result.system_dict(), network.time_unit))
    sections = [
        *first,
        Section("The whole system", system + _picture(network, result)),
        Section("How each station spends its time", split_html({"": result})),
        *later,
        Section("Stations", _table(result)),
        Section("Queue-length distributions", _charts(result)),
        Section("How it was solved", facts_html([*result.facts(), *reading_facts(network)])),
    ]
    body = "".join(f"<h2>{escaped(own.title)}</h2>{own.html}\n" for own in sections)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>{_STYLE}</style></head><body>
<h1>{title}</h1><p{"" if result.exact else ' class="warning"'}>{summary}</p>
{body}</body></html>
"""


def _picture(network: Network, result: Result) -> str:
    if len(result.stations) > MOST_STATIONS:
        return paragraph(f"Networks of more than {MOST_STATIONS} stations are not drawn.")
    shares = shares_of(result.stations, result.delay_stations)
    return f'<div class="wide">{network_svg(View(network), shares, result.bottleneck)}</div>'


def _table(result: Result) -> str:
    """An interval stands below its figure."""
    shown, rows = result.measures_shown(), []
    for name, own in with_classes(result.to_dict()["stations"]):
        cells = [f'<td class="text">{escaped(name)}</td>']
        for measure in shown:
            ends = own.get("intervals", {}).get(measure)
            note = f"<br><small>{ends[0]:.4g} to {ends[1]:.4g}</small>" if ends else ""
            cells.append(f"<td>{escaped(float(own[measure]))}{note}</td>")
        marked = ' class="bottleneck"' * (name == result.bottleneck)
        rows.append(f"<tr{marked}>{''.join(cells)}</tr>\n")
    head = "".join(f"<th>{escaped(heading(own, result.time_unit))}</th>" for own in shown)
    return (
        f'<div class="wide"><table class="all"><thead><tr><th class="text">station</th>{head}</tr>'
        f"</thead><tbody>{''.join(rows)}</tbody></table></div>"
    )


def _charts(result: Result) -> str:
    found = distributions_of(result.stations, _MOST_DISTRIBUTIONS)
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
