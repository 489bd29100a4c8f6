"""`pfqn discover`"""

from argparse import ArgumentParser, Namespace

from pfqn.cli.options import read_model
from pfqn.cli.verify import add_shared, show

SUMMARY = "decide whether the job counts have any product form"


def add_arguments(parser: ArgumentParser) -> None:
    add_shared(parser)


def run(options: Namespace) -> int:
    from pfqn.symbolic.discovery import discover

    return show(discover(read_model(options), options.assume, options.time_limit), options)
