"""Small integer programs. They go to highspy, since scipy's copy of HiGHS prints while it works."""

from __future__ import annotations

from typing import Any

import numpy as np

Ends = tuple[Any, Any]


def cheapest(
    cost: Any, matrix: Any, rows: Ends, ranges: Ends, whole: int, gap: float = 0
) -> list[int] | None:
    """The first `whole` unknowns, which are integers, within `gap` of the least cost.

    `rows` and `ranges` have the lower and the upper ends of matrix · x, and of x.
    """
    import highspy
    from scipy.sparse import csc_array

    table, highs = (
        csc_array(np.array(matrix) if isinstance(matrix, list) else matrix, dtype=float),
        highspy.Highs(),
    )
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", gap)
    height, width = table.shape
    vectors = [np.zeros(width) + own for own in (cost, *ranges)]
    vectors += [np.zeros(height) + own for own in rows]
    entries = table.indptr.astype(np.int32), table.indices.astype(np.int32), table.data
    kinds = (np.arange(width) < whole).astype(np.int32)
    highs.passModel(width, height, table.nnz, 1, 1, 0.0, *vectors, *entries, kinds)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return [round(value) for value in highs.getSolution().col_value[:whole]]
