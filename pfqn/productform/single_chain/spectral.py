"""Many stations at once, through the characteristic functions of their tilted factors.

With φ_i the characteristic function of station i, and ψ that of a reward times its factor,

    Σ_states u(n_i) v(n_j) Π p(n) = (1/L) Σ_k e^(-iNω) Π φ(ω) · ψ_u/φ_i · ψ_v/φ_j,   ω = 2πk/L,

but for totals that differ from N by a multiple of L. The product of many φ falls off like a
Gaussian, so a few dozen frequencies are enough. Both omissions are bounded before the sum is
taken, and its rounding is estimated afterwards. A term that these do not certify is left to
direct convolution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pfqn._kernels.productform import spectrum
from pfqn._kernels.productform.tilt import Tilted
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.numerics.budget import Budget
from pfqn.productform.single_chain.rewards import ALONE, FIRST, LAST, STATION, Packer, Rows

FEWEST_STATIONS = 64
_TOLERANCE = 1e-11
_EPSILON = 2.3e-16
_TERMS_AT_ONCE = 8192
_MOST_FREQUENCIES = 1000
# No one station's bound on |φ| is taken below this, so leaving two out costs at most its square.
_FLOOR = 0.1


class _Grid(NamedTuple):
    period: int
    frequencies: int
    centres: Integers
    reach: int
    omitted: float  # bounds both omissions, for rewards of total mass 1


def sums(
    tilted: Tilted, rewards: Rows, terms: Integers, direct_work: float, budget: Budget
) -> tuple[Array, Flags] | None:
    """Each term's sum and whether it is certified, or None if this way does not pay."""
    support = tilted.support
    widths = support[:, 2] - support[:, 0] + 1
    spans = np.minimum(
        rewards.rows[:, LAST] - rewards.rows[:, FIRST] + 1, widths[rewards.rows[:, STATION]]
    )
    entries = float(widths.sum() + np.maximum(spans, 0).sum())
    grid = _choose_grid(tilted) if 16 * entries < direct_work else None
    if grid is None:
        return None
    block = spectrum.COLUMNS_AT_ONCE
    columns = -(-2 * grid.frequencies // block) * block
    size = 8.0 * columns * (6 * grid.reach + 3 * len(widths) + 16 * _TERMS_AT_ONCE)
    if columns * (entries + 100 * grid.reach) > direct_work or size > budget.memory:
        return None

    indices = np.arange(columns // 2)
    waves = _waves(np.arange(-grid.reach, grid.reach + 1), indices, grid.period).view(np.float64)
    shifts = grid.reach - grid.centres

    def transform(rows: Integers, pool: Array) -> Array:
        out = spectrum.transform(tilted, rows, pool, shifts, waves)
        return out.view(np.complex128)[:, : grid.frequencies]

    packer = Packer(np.longdouble)
    packer.add(np.arange(len(widths)))
    own = transform(*packer.packed())
    excess = np.array([int(grid.centres.sum()) - tilted.population])
    whole = own.prod(axis=0) * _waves(excess, indices[: grid.frequencies], grid.period)[0]
    whole[1:] *= 2  # the negative frequencies give the complex conjugates
    whole /= grid.period
    magnitudes, total = abs(whole), whole.real.sum()
    with np.errstate(all="ignore"):
        inverse = np.reciprocal(own, out=own)
        noise = grid.omitted + 32 * _EPSILON * (magnitudes * abs(inverse).max(axis=0) ** 2).sum()
    if not noise < _TOLERANCE * total:
        return None

    values, certified = np.empty(len(terms)), np.empty(len(terms), dtype=bool)
    for start in range(0, len(terms), _TERMS_AT_ONCE):
        chunk = slice(start, start + _TERMS_AT_ONCE)
        needed, places = np.unique(terms[chunk], return_inverse=True)
        rows = rewards.rows[needed]
        each = transform(rows, rewards.pool) * inverse[rows[:, STATION]]
        each[needed == ALONE] = 1
        left, right = places.reshape(-1, 2).T
        ratios = each[left] * each[right]
        found = np.einsum("tk,k->t", ratios, whole).real
        error = noise * ratios[:, 0].real
        # The long product is off by up to M roundings, which cancel where the ratio is constant.
        ratios -= (found / total)[:, None]
        error += len(widths) * _EPSILON * np.einsum("tk,k->t", abs(ratios), magnitudes)
        values[chunk], certified[chunk] = found, error <= _TOLERANCE * found
    return values, certified


def _waves(offsets: Integers, indices: Integers, period: int) -> Array:
    turns = (offsets[:, None] * indices + period // 2) % period - period // 2
    waves: Array = np.exp(turns * (2j * math.pi / period))
    return waves


def _choose_grid(tilted: Tilted) -> _Grid | None:
    mean, variance, fourth, variation = spectrum.describe(tilted)
    deviation = math.sqrt(variance.sum())
    if deviation < 1:
        return None
    centres = np.rint(mean).astype(np.int64)
    reach = int(max((centres - tilted.support[:, 0]).max(), (tilted.support[:, 2] - centres).max()))
    exponent = 36 + math.log(deviation)

    # Bernstein's inequality: the total strays `stray` from its mean with chance 2 exp(-exponent).
    linear = (reach + 1) * exponent / 3
    stray = linear + math.sqrt(linear**2 + 2 * exponent * deviation**2)
    period = math.ceil(stray + abs(tilted.population - mean.sum()) + 2 * (reach + 1))

    # On each band of frequencies, |φ|² ≤ 1 - σ²ω² + E(X - X')⁴ ω⁴/24, which is convex in ω², and
    # |φ| ≤ variation / (2 sin(ω/2)), which falls.
    wanted = exponent - 2 * math.log(_FLOOR)
    lowest = math.sqrt(2 * wanted) / deviation
    if lowest >= math.pi:
        return None
    edges = np.geomspace(lowest, math.pi, math.ceil(math.log(math.pi / lowest) / 0.2) + 1)
    quartic = (fourth + 3 * variance**2) / 12
    first_clear = len(edges) - 1
    for band in reversed(range(len(edges) - 1)):
        near, far = (1 - variance * w**2 + quartic * w**4 for w in edges[band : band + 2])
        squares = np.minimum(
            np.maximum(near, far), (variation / (2 * math.sin(edges[band] / 2))) ** 2
        )
        if np.log(squares.clip(_FLOOR**2, 1)).sum() > -2 * wanted:
            break
        first_clear = band
    frequencies = math.ceil(edges[first_clear] * period / (2 * math.pi))
    if first_clear == len(edges) - 1 or frequencies > min(_MOST_FREQUENCIES, period // 2):
        return None
    return _Grid(period, frequencies, centres, reach, 3 * math.exp(-exponent))
