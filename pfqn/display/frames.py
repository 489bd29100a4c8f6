"""Data frames. pandas is optional."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pfqn.errors import NotApplicableError


def data_frame(
    data: Sequence[Mapping[str, Any]] | Mapping[str, Any],
    index: str | list[str] | None = None,
    columns: Sequence[str] | None = None,
) -> Any:
    """From rows, or from columns by their names. `index` names those that label the rows."""
    try:
        import pandas
    except ImportError:
        raise NotApplicableError("pandas is not installed.\n  Run: pip install pandas") from None
    frame = pandas.DataFrame(data, columns=columns)
    return frame if index is None else frame.set_index(index)
