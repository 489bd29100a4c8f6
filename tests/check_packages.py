"""A wheel, an sdist and a git URL each give a working `pfqn` outside the checkout.

This compiles the kernels three times, so `make packages` runs it and pytest does not.
It packages the last commit.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run(*command, cwd, text=None):
    done = subprocess.run(command, cwd=cwd, input=text, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def check(requirement, folder):
    run(sys.executable, "-m", "venv", folder, cwd=folder.parent)
    pfqn = folder / "bin" / "pfqn"
    run(folder / "bin" / "pip", "install", "--no-cache-dir", requirement, cwd=folder)
    model = run(pfqn, "example", "qrf-table3", cwd=folder)
    result = json.loads(run(pfqn, "solve", "-", "--format", "json", cwd=folder, text=model))
    assert 0.6935 <= result["stations"]["queue4"]["occupancy"] <= 0.6957
    assert list(folder.glob("lib/*/site-packages/pfqn/py.typed"))
    assert list(folder.glob("lib/*/site-packages/pfqn/_kernels/productform/tilt.pyi"))
    print(f"{folder.name}: ok")


def main():
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run("git", "clone", ROOT, "source", cwd=scratch)
        run(sys.executable, "-m", "build", "--outdir", "dist", "source", cwd=scratch)
        check(next(scratch.glob("dist/*.whl")), scratch / "wheel")
        check(next(scratch.glob("dist/*.tar.gz")), scratch / "sdist")
        check(f"git+{ROOT.as_uri()}", scratch / "git")


if __name__ == "__main__":
    main()
