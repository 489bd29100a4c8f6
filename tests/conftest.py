import os

import pytest


@pytest.fixture(autouse=True, scope="session")
def without_a_terminal():
    """Tables would take their width from it. readline sets it where `os.environ` cannot see."""
    os.environ.pop("COLUMNS", None)
    os.unsetenv("COLUMNS")
