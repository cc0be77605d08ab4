"""A user's own Pyomo model: how the CPU time and the memory of `Program` grow with the units."""

import time

import numpy as np
import pyomo.environ as pyo

import optmodels as om
from benchmarks.timing import alone, peak_gigabytes, report

SIZES = (1000, 10_000)


def begin(n):
    """Return a model with weights and two parameters, its residuals and three instruments."""
    x, z, u = np.random.default_rng(0).standard_normal((3, n))
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(n), initialize=1.0, mutable=True)
    m.beta = pyo.Var(range(2), initialize=0.9)
    rows = zip((1 + x + u).tolist(), x.tolist(), strict=True)
    residuals = [y - m.beta[0] - m.beta[1] * x for y, x in rows]
    return m, residuals, np.array([np.ones(n), x, z]).tolist()


def least_squares(n):
    m, u, _ = begin(n)
    m.squares = pyo.Objective(expr=sum(m.w[i] * u[i] ** 2 for i in m.w))
    return m


def residuals_as_variables(n):
    m, u, _ = begin(n)
    m.e = pyo.Var(range(n))
    m.defined = pyo.Constraint(range(n), rule=lambda m, i: m.e[i] == u[i])
    m.squares = pyo.Objective(expr=sum(m.w[i] * m.e[i] ** 2 for i in m.w))
    return m


def gmm(n):
    m, u, instruments = begin(n)
    means = [sum(m.w[i] * z[i] * u[i] for i in m.w) / n for z in instruments]
    m.squares = pyo.Objective(expr=sum(mean**2 for mean in means))
    return m


def empirical_likelihood(n):
    m, u, instruments = begin(n)
    m.p = pyo.Var(range(n), bounds=(1e-12, None), initialize=1 / n)
    m.el = pyo.Objective(expr=sum(m.w[i] * pyo.log(m.p[i]) for i in m.w), sense=pyo.maximize)
    m.total = pyo.Constraint(expr=sum(m.w[i] * m.p[i] for i in m.w) == 1)
    m.moment = pyo.ConstraintList()
    for z in instruments:
        m.moment.add(sum(m.w[i] * m.p[i] * z[i] * u[i] for i in m.w) == 0)
    return m


def fit(m):
    return om.Program(m, m.beta, m.w).fit()


def measure(state, n):
    """Return a fit's CPU seconds, and the megabytes that it adds to the peak of its process."""
    fit(least_squares(50))
    m, before = state(n), peak_gigabytes()
    started = time.process_time()
    result = fit(m)
    seconds = time.process_time() - started
    assert ((result.params - 1).abs() < 4 * result.std_errors).all(), "far from the truth"
    return seconds, 1000 * (peak_gigabytes() - before)


def pyomo_program():
    for state in (least_squares, residuals_as_variables, gmm, empirical_likelihood):
        small, large = (alone(measure, state, n) for n in SIZES)
        work = f"{state.__name__.replace('_', ' ')}, 10,000 / 1,000 units"
        report(work, large[0], small[0], at_most=15)
        report(work, large[1], small[1], unit="MB")


JOBS = (pyomo_program,)
