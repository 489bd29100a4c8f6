import os
import sys
from threading import Event

import pytest

import pfqn
from pfqn.display import progress
from pfqn.numerics.budget import Budget


@pytest.fixture(autouse=True)
def _at_once(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET", 0)
    monkeypatch.setattr(progress, "_TICK", 0.005)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no pseudo-terminals")
def test_a_step_that_says_nothing_is_shown_on_a_terminal_and_then_erased(monkeypatch):
    screen, end = os.openpty()
    with open(end, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        with pfqn.show_progress(), Budget.of().enforced("The method x\x1b"):
            shown = b""
            while b"s] the method x\\x1b" not in shown:
                shown += os.read(screen, 1000)
        print("end", file=terminal, flush=True)
        while b"end" not in shown:
            shown += os.read(screen, 1000)
    os.close(screen)
    *_, last, erased, _ = (own for own in shown.rstrip().split(b"\r") if own)
    assert erased == b" " * len(last)


def test_a_pipe_gets_nothing(capsys):
    with pfqn.show_progress(), Budget.of().enforced("The method x"):
        Event().wait(0.05)
    assert capsys.readouterr() == ("", "")
