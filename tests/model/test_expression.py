from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import ExpressionError, parse
from pfqn.model.expressions.tabulation import tabulate
from pfqn.numerics.arithmetic import Arithmetic
from tests.oracles import assert_close

SCOPE = Scope({"lambda": Fraction(3), "μ": Fraction(1, 2)})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/3", Fraction(1, 3)),
        ("0.1 + 0.2", Fraction(3, 10)),
        ("2 ** 3 ** 2", 512),
        ("-2 ** 2", -4),
        ("2 ** -1", Fraction(1, 2)),
        ("8 / 2 * 4 - 1 - 1", 14),
        ("2 * 7 // 4 % 2", 1),
        ("lambda / μ", 6),
        ("1 if 1 < 2 <= 2 else 1/0", 1),
        ("3 if 0 else 4 if 1 == 2 or 1 != 2 and 1 else 5", 4),
        ("min(3, 1, 2) + max(1e1, .5)", 11),
        ("factorial(5) / binomial(5, 2) + binomial(2, 5)", 12),
        ("sqrt(9/4) + exp(0) + log(1)", Fraction(5, 2)),
        ("n + jobs[disk 1] + jobs['a]b'] + n[1]", 28),
        ("+".join(["1"] * 4000), 4000),
    ],
)
def test_arithmetic_is_exact_and_has_pythons_precedence(text, expected):
    assert SCOPE.value(parse(text), lambda _: 7) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "no function"),
        ("lambda.real", "unexpected"),
        ("[1][0]", "unexpected"),
        ("2 ^ 3", "unexpected"),
        ("1,5", "comma"),
        ("1 +", "ends too early"),
        ("sqrt(1, 2)", "arguments"),
        ("nan", "not a finite"),
        ("9 ** 9 ** 9", "out of range"),
        ("0.5 ** 10 ** 30", "out of range"),
        ("factorial(10 ** 9)", "out of range"),
        ("binomial(10 ** 9, 10 ** 8)", "out of range"),
        ("exp(1e20)", "out of range"),
        ("1e999999999", "out of range"),
        ("*".join(["1e3000"] * 1000), "out of range"),
        ("(" * 500 + "1" + ")" * 500, "nested"),
        ("-" * 5000 + "1", "nested"),
        ("1" + "//1" * 2000, "nested"),
        ("1" * 10_001, "10,000"),
        ("1/0", "zero"),
        ("0 ** -0.5", "zero"),
        ("log(0)", "no real value"),
        ("(-8) ** 0.5", "no real value"),
        ("factorial(1.5)", "whole"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ExpressionError, match=message):
        SCOPE.value(parse(text))


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("1 - 0.1 * n / 5", lambda n: 1 - Fraction(n, 50)),
        ("1 if 0.1 * n < 3 else 2", lambda n: 1 if n < 30 else 2),
        ("1 - (1 - 1e-17 * n)", lambda n: Fraction(n, 10**17)),
        ("binomial(n, 2) + (n // 0.1) % 7", lambda n: n * (n - 1) // 2 + 10 * n % 7),
        ("1 / (n - 5) if n > 5 and n != 9 else 0", lambda n: (n > 5 and n != 9) / (n - 5 or 1)),
    ],
)
def test_long_tables_are_not_spoilt_by_rounding(text, exact):
    found = tabulate(parse(text).tree, np.arange(100), SCOPE, Arithmetic())
    assert_close(found, [exact(n) for n in range(100)], 1e-14)


WORDS = "1 0 2.5 1e300 n μ + - * / ** // % ( ) , < == if else and min exp log sqrt factorial"


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=9).map(" ".join) | st.text(max_size=12))
def test_any_text_has_a_value_or_an_expression_error(text):
    try:
        value = SCOPE.value(parse(text), lambda _: 2)
    except ExpressionError:
        return
    assert isinstance(value, Fraction)
