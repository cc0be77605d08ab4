import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import optmodels as om
from optmodels.numerics.cone import positive_rows
from optmodels.sample.sample import Sample
from optmodels.sample.separation import require_no_separation


def check(y, weights=None, **columns):
    x = np.column_stack([np.ones(len(y)), *columns.values()])
    sample = Sample(pd.RangeIndex(len(y)), weights=weights)
    require_no_separation(x, y, ["Intercept", *columns], "'s'", sample, np.arange(len(y)))


@pytest.fixture
def draws():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 20_000))
    return a, b, a + noise > 0


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(4, 200), st.integers(1, 5), st.booleans())
def test_agrees_with_a_linear_program_in_any_units(seed, n, k, discrete):
    rng = np.random.default_rng(seed)
    x = rng.poisson(0.4, (n, k)) if discrete else rng.normal(size=(n, k))
    x = np.column_stack([np.ones(n), x])
    y = x @ rng.normal(0, 3, k + 1) + rng.logistic(size=n) > 0
    signed = x * np.where(y, 1, -1)[:, None]
    best = linprog(-signed.sum(axis=0), -signed, np.zeros(n), bounds=(-1, 1))
    found = positive_rows(signed * 10.0 ** rng.integers(-6, 9, k + 1), list("abcdef")[: k + 1])
    assert (found is not None) == (best.fun < -1e-7)


def test_complete_separation_names_only_the_terms_that_matter(draws):
    a, b, _ = draws
    with pytest.raises(om.IdentificationError, match="by 'a', 'b' in 20,000 rows"):
        check(a + b > 0.3, a=a, other=np.cos(a), b=b)


@pytest.mark.parametrize("row", [1, 777, 19_999])
def test_one_row_is_enough_even_beside_a_year_and_its_square(draws, row):
    a, b, y = draws
    year = np.round(2000 + 3 * b)
    with pytest.raises(om.IdentificationError, match=rf"by 'rare' in 1 row \({row}\)"):
        check(y, year=year, square=year**2, rare=np.arange(len(y)) == row, a=a)


def test_the_omitted_category_can_separate(draws):
    a, b, y = draws
    with pytest.raises(om.IdentificationError, match="by 'low', 'middle' in"):
        check(y | (b > 2), a=a, low=b < 0, middle=(b >= 0) & (b <= 2))


def test_one_overlapping_row_is_no_separation_unless_its_weight_is_zero(draws):
    a, b, _ = draws
    y = a > 0
    row = np.argmin(np.abs(a - 0.01))
    y[row] = False
    check(y, a=a, b=b)
    with pytest.raises(om.IdentificationError, match="by 'a' in"):
        check(y, 1.0 * (np.arange(len(y)) != row), a=a, b=b)


def test_an_outlier_is_no_separation(draws):
    a, _, y = draws
    a[np.argmax(y)] = 1e9
    check(y, a=a)


def test_a_constant_outcome(draws):
    with pytest.raises(om.IdentificationError, match="'s' is predicted .* must vary"):
        check(np.ones(20_000), a=draws[0])
