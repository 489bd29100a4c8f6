"""The `pfqn` command. It uses argparse, since importing typer takes longer than a small solve."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pfqn import __version__
from pfqn.cli import (
    allocate,
    bounds,
    classify,
    compare,
    convert,
    discover,
    example,
    rewrite,
    schema,
    sensitivity,
    solve,
    sweep,
    times,
    transient,
    verify,
)
from pfqn.display.progress import clear_progress, show_progress
from pfqn.errors import PfqnError, PfqnWarning, TooLargeError

COMMANDS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        solve,
        classify,
        rewrite,
        compare,
        verify,
        discover,
        bounds,
        times,
        transient,
        sweep,
        sensitivity,
        allocate,
        convert,
        example,
        schema,
    )
}
INTERNAL_ERROR = 70
INTERRUPTED = 130
PIPE_CLOSED = 141


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pfqn",
        description="Solve queueing networks with finite buffers and blocking.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pfqn {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        summary = module.SUMMARY
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Any, *_: Any) -> None:
    clear_progress()
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    with warnings.catch_warnings():
        warnings.simplefilter("always", PfqnWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            options = _parser().parse_args(arguments or ["--help"])
            with show_progress():
                return options.run(options) or 0
        except SystemExit as stop:
            return int(stop.code or 0)
        except PfqnError as error:
            print(error, file=sys.stderr)
            return error.exit_code
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return INTERRUPTED
        except MemoryError:
            print("The machine ran out of memory.\n  Lower --max-memory.", file=sys.stderr)
            return TooLargeError.exit_code
        except OSError as error:
            # Or Python would try again to flush the output on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if isinstance(error, BrokenPipeError):
                return PIPE_CLOSED
            print(f"The output cannot be written: {error.strerror}.", file=sys.stderr)
            return PfqnError.exit_code
        except Exception:
            # Python's own status would be 1, which is an answer: "no".
            import traceback

            traceback.print_exc()
            print("This is a fault in pfqn, and says nothing of the model.", file=sys.stderr)
            return INTERNAL_ERROR
