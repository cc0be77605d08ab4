"""On random expression trees, the bridge agrees with Pyomo's own values and derivatives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import optmodels as om
from optmodels_solvers import sparsity
from optmodels_solvers.bridge import kernels
from optmodels_solvers.bridge.compiler import Compiler, linearise
from optmodels_solvers.expand import expanded
from optmodels_solvers.functions import FUNCTIONS
from optmodels_solvers.program import FlatProgram
from optmodels_solvers.scaling import ScaledProgram, Scaling
from optmodels_solvers.templates import (
    DataTable,
    PeerIndex,
    RowIndex,
    RowSubset,
    RowVar,
    group_sum,
    lookup,
    row_sum,
)

ROWS = 5
UNARY = [
    lambda a: -a,
    lambda a: a**2,
    lambda a: 0.3 * a + 1,
    lambda a: om.exp(pyo.sin(a)),
    lambda a: om.log(1 + a * a),
    lambda a: om.sqrt(2 + pyo.cos(a)),
    lambda a: (1.5 + pyo.sin(a)) ** -1.7,
    lambda a: om.expit(pyo.atan(a)),
    lambda a: om.log_expit(pyo.atan(a)),
    lambda a: om.norm_pdf(a),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a * b + b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
]


def small_model(rng):
    model = pyo.ConcreteModel()
    model.rows, model.groups = pyo.RangeSet(0, ROWS - 1), pyo.RangeSet(0, 1)
    model.some = RowSubset(np.array([0, 2, 3]))
    columns = {name: rng.normal(size=ROWS) for name in "xyz"} | {"g": np.array([1, 0, 0, 1, 0])}
    model.columns = pyo.Set(initialize=list(columns))
    model.data = DataTable(model.columns, model.rows, columns)
    model.theta = pyo.Var(range(3), initialize=dict(enumerate(rng.normal(size=3))))
    model.w, model.c = RowVar(model.rows), RowVar(model.groups)
    model.w.write(rng.normal(size=ROWS))
    model.c.write(rng.normal(size=2))
    return model


def tree(rng, depth, leaf, branch=None):
    draw = rng.random()
    if depth == 0 or draw < 0.1:
        return leaf()
    left = tree(rng, depth - 1, leaf, branch)
    if draw < 0.35:
        return UNARY[rng.integers(len(UNARY))](left)
    right = tree(rng, depth - 1, leaf, branch)
    if branch is not None and draw < 0.45:
        return om.where(branch, left, right)
    return BINARY[rng.integers(len(BINARY))](left, right)


def random_sum(rng, model, inner=None):
    i = RowIndex(model.some if rng.random() < 0.3 else model.rows)
    x, y, z = (lookup(model.data, name, i) for name in "xyz")
    a, b, c = model.theta.values()
    residual = y - a * x - b
    leaves = [x, z, a, c, residual, residual, a * x * residual + c * z * residual]
    leaves += [lookup(model.w, i), lookup(model.c, lookup(model.data, "g", i))]
    leaves += [] if inner is None else [inner, inner]
    return row_sum(tree(rng, 3, lambda: leaves[rng.integers(len(leaves))], x > 0), i)


def scalar_leaf(rng, model):
    choices = [*model.theta.values(), model.w[1], 2 * model.theta[0] - model.theta[2] + 0.5]
    return choices[rng.integers(len(choices))]


def pyomo_derivatives(expression, variables):
    ordinary = expanded(expression)
    if not hasattr(ordinary, "is_expression_type"):
        return ordinary, np.zeros(len(variables)), np.zeros((len(variables),) * 2)
    slopes = differentiate(ordinary, wrt_list=variables, mode=Modes.reverse_symbolic)
    curvature = [
        differentiate(slope, wrt_list=variables, mode=Modes.reverse_numeric)
        if hasattr(slope, "is_expression_type")
        else [0.0] * len(variables)
        for slope in slopes
    ]
    return pyo.value(ordinary), np.array([pyo.value(s) for s in slopes]), np.array(curvature)


def bridge_derivatives(expressions, variables, multipliers):
    """Differentiate through the bridge, then eliminate lifted sums by the chain rule."""
    compiler = Compiler()
    own = compiler.variables.numbers(variables)
    function = compiler.compile(expressions)
    x = function.completed(compiler.variables.read().values)
    given_count, lifted = len(expressions), function.lifted
    jacobian = np.zeros((function.size, len(x)))
    np.add.at(jacobian, function.jacobian_entries, function.jacobian(x))
    outer, definitions = jacobian[:given_count], jacobian[given_count:]
    chain = np.zeros((len(x), len(own)))
    chain[own] = np.eye(len(own))
    chain[lifted] = -np.linalg.solve(definitions[:, lifted], definitions[:, own])
    adjoint = -np.linalg.solve(definitions[:, lifted].T, multipliers @ outer[:, lifted])
    half = np.zeros((len(x), len(x)))
    np.add.at(
        half, function.hessian_entries(), function.hessian(x, np.append(multipliers, adjoint))
    )
    return function.values(x)[:given_count], outer @ chain, chain.T @ (half + half.T) @ chain


def assert_agreement(model, expressions, rng):
    variables = [*model.theta.values(), *model.w.values(), *model.c.values()]
    multipliers = rng.normal(size=len(expressions))
    values, slopes, curvatures = zip(
        *(pyomo_derivatives(e, variables) for e in expressions), strict=True
    )
    expected = values, slopes, np.tensordot(multipliers, curvatures, 1)
    got = bridge_derivatives(expressions, variables, multipliers)
    for ours, theirs in zip(got, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10 * (1 + np.abs(theirs).max()))


@given(st.integers(0, 2**32))
@settings(max_examples=60)
def test_row_sums(seed):
    rng = np.random.default_rng(seed)
    model = small_model(rng)
    first, second = random_sum(rng, model), random_sum(rng, model)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "CHUNK", 2)
        assert_agreement(model, [first, 2 * second - first / 3 + model.theta[1]], rng)


@given(st.integers(0, 2**32))
def test_ordinary_expressions(seed):
    rng = np.random.default_rng(seed)
    model = small_model(rng)
    squares = sum((k + 1) * (model.w[k] - model.theta[k % 3]) ** 2 for k in range(ROWS))
    trees = [tree(rng, 4, lambda: scalar_leaf(rng, model)) for _ in range(2)]
    assert_agreement(model, [squares, *trees], rng)


@given(st.integers(0, 2**32))
@settings(max_examples=12)
def test_functions_of_sums_and_sums_within_sums(seed):
    rng = np.random.default_rng(seed)
    model = small_model(rng)
    i = RowIndex(model.some)
    inner = row_sum(lookup(model.w, i) * model.theta[0], i)
    outer = random_sum(rng, model, inner)
    assert_agreement(model, [pyo.atan(outer) * model.theta[1] + inner**2, outer], rng)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_against_differences(name):
    function, x, step = FUNCTIONS[name], 1.7 if name == "acosh" else 0.4, 1e-4
    below, value, above = (function.value(x + k * step) for k in (-1, 0, 1))
    slope = function.slope(x, value) if function.slope else 0.0
    curvature = function.curvature(x, value, slope) if function.curvature else 0.0
    assert slope == pytest.approx((above - below) / (2 * step), rel=1e-6)
    assert curvature == pytest.approx((above - 2 * value + below) / step**2, rel=1e-5, abs=1e-7)
    if function.ordinary:
        assert function.ordinary(x) == pytest.approx(value, rel=1e-14)


def test_branches_on_variables():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), initialize={0: -2.0, 1: 3.0})
    a, b = model.x.values()
    expressions = [
        om.where(a > 0, om.log(a), a * b),
        om.where(b > 0, om.log(b), a * b),
        abs(a) * MaxExpression((a, b, 1)) + MinExpression((a, b)),
    ]
    values, jacobian = linearise(expressions, model.x)
    assert_allclose(values, [-6, np.log(3), 4])
    assert_allclose(jacobian, [[3, -2], [0, 1 / 3], [-2, 2]])


def test_undefined_data_in_a_branch_not_taken_stays_out():
    model = small_model(np.random.default_rng(0))
    i, a = RowIndex(model.rows), model.theta[0]
    x = lookup(model.data, "x", i)
    total = row_sum(om.where(x > 0, (a * om.log(x) + 1) ** 2, 0) + om.where(x > 0, x, 0) ** a, i)
    a.value = 2.0
    logs = np.log([v for v in model.data.arrays.columns["x"] if v > 0])
    values, jacobian = linearise([total], [a])
    assert values[0] == pytest.approx(((2 * logs + 1) ** 2 + np.exp(2 * logs)).sum())
    assert jacobian[0, 0] == pytest.approx(
        (2 * (2 * logs + 1) * logs + logs * np.exp(2 * logs)).sum()
    )


def scalar_tree(rng, model, index):
    """A function of theta and of one row's data."""
    x = lookup(model.data, "x", index)
    return tree(rng, 2, lambda: sum(rng.normal() * x**k * model.theta[k] for k in range(2)) + 0.1)


@given(st.integers(0, 2**32))
@settings(max_examples=10)
def test_sums_within_groups_and_long_sums(seed):
    rng = np.random.default_rng(seed)
    model = small_model(rng)
    model.names = pyo.Set(initialize=["group"])
    model.groups = DataTable(model.names, model.rows, {"group": rng.integers(3, size=ROWS)})
    i, j = RowIndex(model.rows), PeerIndex(model.some)
    keys = (lookup(model.groups, "group", index) for index in (j, i))
    within = group_sum(sum(pyo.sin(scalar_tree(rng, model, j)) for _ in range(3)), j, *keys)
    long = sum(pyo.atan(scalar_tree(rng, model, i)) for _ in range(3))
    sums = [row_sum(pyo.sin(within) * lookup(model.w, i), i), row_sum(pyo.cos(long) * within, i)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "CHUNK", 2)
        patch.setattr(kernels, "_INDICES", 3)
        assert_agreement(model, sums, rng)


def test_the_hessian_of_a_mixture_has_entries_in_proportion_to_its_draws():
    model = small_model(np.random.default_rng(0))
    i = RowIndex(model.rows)
    x = lookup(model.data, "x", i)

    def entries(draws):
        terms = (om.expit(model.theta[0] * x + model.theta[1] * (k + 2)) for k in range(draws))
        return len(Compiler().compile([row_sum(om.log(sum(terms)), i)]).hessian_entries()[0])

    assert entries(200) <= 10 * entries(20)


def test_a_long_sum_in_a_branch_not_taken_stays_out():
    model = small_model(np.random.default_rng(0))
    i, a = RowIndex(model.rows), model.theta[0]
    x, a.value = lookup(model.data, "x", i), 2.0
    roots = sum(om.sqrt(a * x * (k + 1)) for k in range(20))
    function = (compiler := Compiler()).compile([row_sum(om.where(x > 0, om.log(roots), 0), i)])
    point, count = compiler.variables.read().values, (model.data.arrays.columns["x"] > 0).sum()
    assert 0 < count < ROWS
    # Each such row adds log(a)/2 and a constant.
    assert function.jacobian(point).sum() == pytest.approx(count / 4)
    assert 2 * function.hessian(point, np.ones(1)).sum() == pytest.approx(-count / 8)


@pytest.mark.parametrize("shapes", [(70, 80, 500), (70, 3, 500), (3, 4, 9000)])
def test_cross_products_of_dummies_and_of_long_columns(shapes):
    rng, (p, q, n) = np.random.default_rng(0), shapes
    left, right = (rng.normal(size=(k, n)) * (rng.random((k, n)) < 0.03) for k in (p, q))
    weights = rng.normal(size=n)
    expected = np.einsum("pn,n,qn->pq", left, weights, right)
    assert_allclose(sparsity.cross_product(left, np.asfortranarray(right), weights), expected)
    assert_allclose(sparsity.cross_product(left, left), np.einsum("pn,qn->pq", left, left))


@pytest.fixture(scope="module", params=[2, 10**9], ids=["grids", "scattered"])
def either_sparsity(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparsity, "_LARGE", request.param)
        yield


@pytest.mark.usefixtures("either_sparsity")
@given(st.integers(0, 2**32))
def test_scaled_derivatives_against_differences(seed):
    rng = np.random.default_rng(seed)
    model = small_model(rng)
    model.objective = pyo.Objective(expr=random_sum(rng, model), sense=pyo.maximize)
    sums = [random_sum(rng, model) + model.theta[k] * model.w[k] for k in range(3)]
    model.mixed = pyo.Constraint(range(2), rule=lambda _, k: sums[k] == k)
    model.plain = pyo.Constraint(expr=sums[2] <= 1)
    model.w[4].fix()
    scaling = Scaling(
        units=[(model.w, 0.2)],
        roots=[(model.theta, np.eye(3) + 0.2 * rng.normal(size=(3, 3)))],
        whiteners=[(model.mixed, np.eye(2) + 0.2 * rng.normal(size=(2, 2)))],
        objective=0.7,
    )
    program = FlatProgram(model)
    nlp = ScaledProgram(program, scaling, program.start)
    s, y = nlp.start, rng.normal(size=3)

    def differences(function):
        return np.array([(function(s + d) - function(s - d)) / 2e-6 for d in 1e-6 * np.eye(len(s))])

    for ours, theirs in [
        (nlp.gradient(s), differences(nlp.objective)),
        (nlp.jacobian_matrix(s).toarray().T, differences(nlp.constraints)),
        (
            nlp.hessian_matrix(s, y, 1).toarray(),
            differences(lambda t: nlp.lagrangian_gradient(t, y)),
        ),
    ]:
        assert_allclose(ours, theirs, atol=1e-5 * (1 + np.abs(theirs).max()))
    assert (nlp.hessian_layout.rows >= nlp.hessian_layout.columns).all()
