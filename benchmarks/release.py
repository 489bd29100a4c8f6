"""The first release as a peer. It is built from git once, under build/, and has its own process."""

from __future__ import annotations

import io
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

from benchmarks.measure import Timing

COMMIT = "1f57fb7"
ROOT = Path(__file__).parent.parent
FOLDER = ROOT / "build" / f"release-{COMMIT}"

_SCRIPT = """
import pickle, sys, time
import pfqn

name, arguments, options, calls = pickle.load(sys.stdin.buffer)
times = []
for _ in range(calls):
    given = [pfqn.Network.from_dict(own) if isinstance(own, dict) else own for own in arguments]
    start = time.perf_counter()
    answer = getattr(pfqn, name)(*given, **options)
    times.append(time.perf_counter() - start)
plain = answer.to_dict() if hasattr(answer, "to_dict") else vars(answer)
pickle.dump((min(times), plain), sys.stdout.buffer)
"""


def _built() -> Path:
    if not (FOLDER / "built").exists():
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(FOLDER, filter="data")
        build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
        subprocess.run(build, cwd=FOLDER, check=True, capture_output=True)
        (FOLDER / "built").touch()
    return FOLDER


def in_release(name: str, *arguments: Any, calls: int = 1, **options: Any) -> Timing:
    """The best time of a public function. A dict stands for a network; the answer is a dict."""
    folder = _built()
    output = subprocess.check_output(
        [sys.executable, "-c", _SCRIPT],
        input=pickle.dumps((name, arguments, options, calls)),
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
    )
    return Timing(*pickle.loads(output))
