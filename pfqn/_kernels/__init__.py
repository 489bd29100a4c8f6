"""Compiled kernels. They work on plain arrays, trust their shapes, and release the GIL."""

import os
from importlib.util import find_spec

if find_spec(f"{__name__}.common.runtime") is None:
    _CLONE = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    raise ImportError(
        f"pfqn's kernels are not compiled for this Python in {_CLONE}.\n"
        "  In that folder, run `make build` and use .venv/bin/python; or, to use this Python, run\n"
        "  `python -m pip install --editable .`"
    )
