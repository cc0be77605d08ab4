"""Densities and derivatives where the textbook formulas fail, against exact arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import optmodels as om
from internals import likelihood_at


def log_gamma(z):
    """Less its constant, by the recurrence and Stirling's series."""
    product = Decimal(1)
    while z < 300:
        product, z = product * z, z + 1
    series = 1 / (12 * z) - 1 / (360 * z**3) + 1 / (1260 * z**5) - 1 / (1680 * z**7)
    return (z - Decimal("0.5")) * z.ln() - z + series - product.ln()


def exact_nb2(y, index, alpha):
    size, mean = 1 / alpha, index.exp()
    gammas = log_gamma(y + size) - log_gamma(size) - log_gamma(y + 1) + log_gamma(Decimal(1))
    return gammas + y * (alpha * mean).ln() - (y + size) * (1 + alpha * mean).ln()


@pytest.mark.parametrize("alpha", [0.0, 1e-12, 1e-5, 0.019, 0.11, 2.0, 500.0])
@pytest.mark.parametrize("y", [0.0, 0.3, 7.0, 999.0, 1000.5, 3e12])
def test_nb2_and_two_derivatives_against_decimal_arithmetic(y, alpha):
    index = np.log(1.3 * y + 0.5)
    model = om.NegativeBinomial("y ~ 1", pd.DataFrame({"y": [y]}))
    at = likelihood_at(model, index, alpha)
    with localcontext(prec=200):
        h, a = Decimal("1e-45"), Decimal(alpha) + Decimal("1e-40")
        steps = (-h, 0, h)
        f = np.array(
            [[exact_nb2(Decimal(y), Decimal(index) + i, a + j) for j in steps] for i in steps]
        )
        first, second, same = [-1 / (2 * h), 0, 1 / (2 * h)], [h**-2, -2 / h**2, h**-2], [0, 1, 0]
        gradient = [float(first @ f @ same), float(same @ f @ first)]
        cross = float(first @ f @ first)
        hessian = [[float(second @ f @ same), cross], [cross, float(same @ f @ second)]]
    assert at.value == pytest.approx(float(f[1, 1]), rel=1e-12)
    assert_allclose(at.gradient, gradient, rtol=1e-9)
    assert_allclose(-at.information, hessian, rtol=1e-8)


def test_poisson_is_nb2_without_dispersion_at_every_size():
    data = pd.DataFrame({"y": [0, 0.5, 4, 999, 1000, 5e13]}).assign(log=lambda d: np.log1p(d.y))
    poisson = likelihood_at(om.Poisson("y ~ 1", data, offset="log"), 1e-3).rows
    nb2 = likelihood_at(om.NegativeBinomial("y ~ 1", data, offset="log", alpha=0), 1e-3).rows
    assert_allclose(poisson, nb2, rtol=1e-9)


@pytest.mark.parametrize("middle", [-300.0, -9.0, 0.0, 0.7, 45.0])
@pytest.mark.parametrize("half", [2.0**-30, 2.0**-10, 2.0**-5, 2.0**-4, 1.0])
def test_the_mass_of_an_interval_and_its_curvature_against_quadrature(middle, half):
    data = pd.DataFrame({"lower": [middle - half], "upper": [middle + half]})
    at = likelihood_at(om.Interval("1", data, lower="lower", upper="upper"), 0.0, 1.0)

    def integral(power):
        def integrand(u):
            return (half * u) ** power * np.exp(-middle * half * u - (half * u) ** 2 / 2)

        return integrate.fixed_quad(integrand, -1, 1, n=200)[0]

    mass, mean, square = (integral(power) for power in range(3))
    expected = np.log(half * mass / np.sqrt(2 * np.pi)) - middle**2 / 2
    assert at.value == pytest.approx(expected, rel=1e-12)
    assert at.gradient[0] == pytest.approx(middle + mean / mass, rel=1e-9)
    assert at.information[0, 0] == pytest.approx(1 - square / mass + (mean / mass) ** 2, rel=1e-6)


def test_probit_keeps_a_row_that_is_far_on_the_wrong_side():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=30_000), 60.0)
    y = np.append(x[:-1] + rng.normal(size=30_000) > 0, False)
    fit = om.Probit("y ~ 0 + x", pd.DataFrame({"x": x, "y": y})).fit()
    signed, slope = np.where(y, x, -x), fit.params["x"]
    assert special.ndtr(-60 * slope) == 0
    assert fit.loglik == pytest.approx(special.log_ndtr(signed * slope).sum(), rel=1e-12)
    assert abs(signed @ (1 / special.erfcx(-signed * slope / np.sqrt(2)))) < 1e-5


@pytest.mark.parametrize("model", [om.Probit, om.NegativeBinomial])
def test_a_year_and_its_square_lose_no_digits(model):
    data = om.data.load("mroz").assign(year=lambda d: 1975 + d.age % 5)
    y = "inlf" if model is om.Probit else "exper"
    raw = model(f"{y} ~ educ + year + I(year**2)", data).fit().to_frame()
    centred = model(f"{y} ~ educ + year + I((year - 1977)**2)", data).fit().to_frame()
    assert_allclose(raw.iloc[[1, 3], :2], centred.iloc[[1, 3], :2], rtol=1e-6)


@pytest.mark.parametrize("factor", [1e-12, 1e15])
def test_poisson_slopes_and_errors_do_not_depend_on_the_outcomes_units(factor):
    data = om.data.load("mroz")
    usual = om.Poisson("hours ~ educ + age", data).fit().to_frame()
    scaled = om.Poisson("hours ~ educ + age", data.assign(hours=data.hours * factor)).fit()
    assert_allclose(scaled.to_frame().iloc[1:, :2], usual.iloc[1:, :2], rtol=1e-7)
