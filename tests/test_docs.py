"""Every example in the README and docs/ runs, and prints what it shows.

A block whose first line is a comment with a file name is saved under that name. In a `console`
block, each `$` line is run and compared with the lines after it. `pycon` blocks are doctests.
"""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pfqn.catalog.conditions import SHARED
from pfqn.catalog.forms import FORMS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
RUNNABLE = [page for page in PAGES if re.search("```(console|pycon)", page.read_text("utf-8"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_examples_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    sessions = ""
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if name := re.match(r"# ([\w-]+\.\w+)\n", text):
            Path(name[1]).write_text(text, "utf-8")
        elif language == "pycon":
            sessions += text + "\n"
        elif language == "console":
            for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                command, _, shown = step.partition("\n")
                done = subprocess.run(command, shell=True, capture_output=True, text=True)
                printed = done.stderr + done.stdout
                assert doctest.OutputChecker().check_output(shown, printed, FLAGS), printed
    examples = doctest.DocTestParser().get_doctest(sessions, {}, page.name, None, 0)
    assert doctest.DocTestRunner(optionflags=FLAGS).run(examples).failed == 0


def test_the_table_of_forms_is_the_catalog():
    page = (ROOT / "docs" / "product-forms.md").read_text("utf-8")
    for form in FORMS:
        conditions = "; ".join(c.name for c in form.conditions if c not in SHARED)
        assert f"| {form.name} | {conditions} | {form.source} |" in page
