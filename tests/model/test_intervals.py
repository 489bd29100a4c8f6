import math
import random
from decimal import Decimal
from fractions import Fraction

import pytest

from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.intervals import Interval, enclose
from pfqn.model.expressions.parser import ExpressionError, parse
from pfqn.structure.tails import log_tail

SCOPE = Scope({})


def expression(rng, depth):
    if depth == 0:
        return rng.choice(["n", "n", "0", "1", "3", "7/2", "50", "0.01"])
    a, b, c = (expression(rng, rng.randrange(depth)) for _ in range(3))
    shapes = [f"({a} {op} {b})" for op in ("+", "-", "*", "/", "//", "%", "<", ">=", "==", "and")]
    shapes += [f"{name}({a}, {b})" for name in ("min", "max", "binomial")]
    shapes += [f"{name}({a})" for name in ("sqrt", "log", "exp", "factorial", "-")]
    shapes += [f"({a})**{k}" for k in ("2", "3", "-1", "0.5", "(n % 3)")]
    return rng.choice([*shapes, f"({a} if {b} else {c})", f"({a} if n < 20 else {c})"])


@pytest.mark.parametrize("seed", range(4))
def test_an_enclosure_holds_every_value(seed):
    rng, checked = random.Random(seed), 0
    for _ in range(400):
        tree, low = parse(expression(rng, 3)).tree, rng.choice([0, 1, 5, 19, 60])
        high = rng.choice([low, low + 7, math.inf])
        found, values = enclose(tree, SCOPE, low, high), set()
        for n in (n for n in (low, low + 1, low + 2, low + 7, low + 200) if n <= high):
            try:
                values.add(SCOPE.evaluate(tree, lambda _, n=n: n))
            except ExpressionError:
                continue
        for value in values:
            slack = (1 + abs(value)) * Fraction(1, 10**30)  # exact evaluation rounds too
            assert found.values.low <= value + slack, (tree, low, high)
            assert value - slack <= found.values.high, (tree, low, high)
        assert not found.is_steady or len(values) < 2, (tree, low, high)
        checked += len(values)
    assert checked > 400


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [("n / (1 + n)", 1000 / 1001, 1), ("(2*n*n + 5) / (n*n + n)", 1.998, 2.00001)],
)
def test_a_quotient_shows_its_eventual_form(text, low, high):
    found = enclose(parse(text).tree, SCOPE, 1000, math.inf).values
    assert [float(end) for end in found] == pytest.approx([low, high], rel=1e-5)


def test_a_tail_bound_sees_a_band_far_out():
    def ratio(low, high, _):
        is_inside, meets = low >= 1000 and high < 2000, low < 2000 and high >= 1000
        return Interval(Decimal(3 if is_inside else "0.5"), Decimal(3 if meets else "0.5"))

    peak = 990 * math.log(0.5) + 1000 * math.log(3)
    assert peak < log_tail(ratio, 10, math.inf) < 2 * peak
    assert log_tail(lambda *_: Interval.of(0.5, 1), 10, math.inf) is None
