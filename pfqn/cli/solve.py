"""`pfqn solve`"""

from typing import Annotated

import typer

from pfqn import planner
from pfqn.cli.options import Encoding, Format, Layout, Model, Output, Settings, emit, read_model
from pfqn.formats import json_format
from pfqn.report.spreadsheet import result_csv
from pfqn.report.tables import result_table


def solve(
    model: Model,
    settings: Settings = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="auto, convolution or mva.")] = "auto",
    layout: Format = Layout.TABLE,
    distributions: Annotated[
        bool, typer.Option("--distributions", help="Also give each queue-length distribution.")
    ] = False,
    digits: Annotated[int | None, typer.Option(help="Solve to this many digits.")] = None,
    threads: Annotated[int | None, typer.Option(help="By default, one for each core.")] = None,
    max_memory: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Such as 2GB; by default half of all.")
    ] = None,
    output: Output = None,
    encoding: Encoding = None,
) -> None:
    """Give the stationary measures of every station."""
    network = read_model(model, settings, encoding)
    result = planner.solve(network, method, digits, threads, max_memory)
    if layout is Layout.JSON:
        emit(json_format.render(result.to_dict(distributions)), output)
    elif layout is Layout.CSV:
        emit(result_csv(result, distributions), output)
    else:
        emit(result_table(result, network.name, distributions), output)
