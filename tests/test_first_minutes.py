"""What a newcomer meets first."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pfqn
from pfqn import examples
from pfqn.cli import main


def test_a_clone_that_is_not_built_names_the_command(tmp_path):
    """Even in a Python that has none of the dependencies."""
    unbuilt = shutil.ignore_patterns("*.so", "*.pyd", "*.c", "__pycache__")
    shutil.copytree(Path(pfqn.__file__).parent, tmp_path / "pfqn", ignore=unbuilt)
    command = [sys.executable, "-E", "-S", "-c", "import pfqn"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "ImportError: pfqn's kernels are not compiled" in done.stderr
    assert "make build" in done.stderr


@pytest.mark.parametrize("name", ["line", "web-service", "call-centre", "new-form"])
def test_the_commands_that_an_example_suggests_work(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["example", name, "-o", f"{name}.toml"]) == 0
    commands = re.findall(r"^#   pfqn (.*?)(?:   .*)?$", examples.text(name), re.MULTILINE)
    assert len(commands) > 1
    for command in commands:
        assert main(shlex.split(command)) == 0, command
