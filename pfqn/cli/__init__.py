"""The `pfqn` command."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from pfqn import __version__
from pfqn.cli import classify, convert, example, solve
from pfqn.errors import PfqnError, PfqnWarning, TooLargeError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (solve.solve, classify.classify, convert.convert, example.example):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"pfqn {__version__}")
        raise typer.Exit


@app.callback()
def _pfqn(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Solve queueing networks with finite buffers and blocking."""


def _show_warning(message: Any, *_: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", PfqnWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            app(arguments, prog_name="pfqn")
        except SystemExit as stop:
            return stop.code if isinstance(stop.code, int) else 0
        except PfqnError as error:
            print(error, file=sys.stderr)
            return error.exit_code
        except MemoryError:
            print("The machine ran out of memory.\n  Lower --max-memory.", file=sys.stderr)
            return TooLargeError.exit_code
        except OSError as error:
            print(f"The output cannot be written: {error.strerror}.", file=sys.stderr)
            # Or Python would try again to flush it on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return PfqnError.exit_code
    return 0
