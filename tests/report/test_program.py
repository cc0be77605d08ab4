"""A program as text and as LaTeX. What is printed is read back and evaluated."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import NumericExpression
from scipy import special

import optmodels as om
from optmodels.report.program.page import program_latex, program_text
from optmodels_solvers import templates

FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "expit": special.expit}
FUNCTIONS |= {"norm_cdf": special.ndtr, "logsumexp": special.logsumexp}
WAGE = "lwage ~ exper + [educ ~ motheduc + fatheduc + huseduc]"


@pytest.fixture(scope="module")
def women():
    return om.data.load("mroz")[::9].reset_index(drop=True)


@pytest.fixture(scope="module")
def workers(women):
    return women.dropna(subset="lwage")


def entries(text):
    """Return the entries under each heading, each on one line."""
    sections = {}
    for line in re.sub(r"\n {6}", " ", text).splitlines()[1:]:
        if line.startswith(" "):
            sections[next(reversed(sections))].append(line.strip())
        else:
            sections[line] = []
    return sections


class Name(str):
    """A word of the text: a key where it stands alone, and a function of its subscripts."""

    def __new__(cls, name, function=None):
        made = super().__new__(cls, name)
        made.function = function
        return made

    def __getitem__(self, keys):
        return self.function(*keys) if isinstance(keys, tuple) else self.function(keys)


class ReadBack:
    """Evaluates a summary as Python, with the model's data and the variables' present values."""

    def __init__(self, model):
        self.sections = entries(program_text(model, ""))
        self.names = names = dict(FUNCTIONS)
        for keys in model.component_objects(pyo.Set):
            names |= {key: Name(key) for key in keys if isinstance(key, str)}
        for column in getattr(model, "columns", ()):
            names[self.python(f"`{column}`")] = Name(column, model.data.arrays.columns[column].item)
        for part in model.component_objects((pyo.Var, pyo.Param)):
            values = Name(part.name, lambda key, part=part: pyo.value(part[key]))
            names[part.name] = values if part.is_indexed() else pyo.value(part)
        for rows in model.component_objects((pyo.RangeSet, pyo.SetOf)):
            names[rows.name] = list(rows)
        for entry in "; ".join(self.sections.get("where", [])).split("; "):
            found = re.fullmatch(r"(\w+)(?:\[([\w,]+)\])? = (.*)", entry)
            if found:
                self.define(*found.groups())

    @staticmethod
    def python(text):
        text = re.sub(r"`(.*?)`", lambda name: re.sub(r"\W", "_", name[1]), text)
        text = re.sub(r"(?<![\w'.])([a-z]+)\.(\w+)\[(?=\w\])", r"\1_\2[", text)
        return re.sub(r"rows_\{(\w)\}", r"globals()[f'rows_{\1}']", text)

    def value(self, text, **indices):
        return eval(self.python(text), self.names | indices)

    def define(self, name, indices, formula):
        if formula.startswith("{"):
            first, dots, last = re.sub(r" \(.*\)$", "", formula).partition(", ..., ")
            listed = f"range({first[1]}, {last[:-1]} + 1)" if dots else f"[{first[1:-1]}]"
            self.names[name] = list(self.value(listed))
            return
        each = re.fullmatch(r"(.*) for (\w+) in (\w+)", formula)
        if each:
            formula = f"[{each[1]}][{each[3]}.index({each[2]})]"
        if indices is None:
            self.names[name] = Late(lambda: self.value(formula))
        else:
            letters = indices.split(",")
            self.names[name] = Name(
                name, lambda *at: self.value(formula, **dict(zip(letters, at, strict=True)))
            )

    def objective(self):
        (formula,) = self.sections.get("minimise") or self.sections["maximise"]
        return float(self.value(formula))

    def residuals(self):
        """Return the left side less the right of each equality."""
        found = []
        for entry in self.sections.get("subject to", []):
            label, formula = entry.split(": ")
            if " == " in formula and not label.startswith("fixed"):
                difference = "({}) - ({})".format(*formula.rsplit(" == ", 1))
                each = re.search(r"for (\w+) in (\w+)$", label)
                members = [{each[1]: at} for at in self.names[each[2]]] if each else [{}]
                found += [float(self.value(difference, **at)) for at in members]
        return sorted(found)


class Late:
    """A letter without indices, which may be defined by letters that come after it."""

    def __init__(self, value):
        self.value = value

    def __float__(self):
        return float(self.value())

    def __neg__(self):
        return -float(self)


for operator in ("add", "sub", "mul", "truediv", "pow"):
    for method in (f"__{operator}__", f"__r{operator}__"):
        setattr(Late, method, lambda a, b, method=method: getattr(float(a), method)(float(b)))


def edited(_, workers):
    problem = om.LinearIV(WAGE, workers).formulate("el", constraints="exper + 2 * educ = 1")
    model = problem.model
    model.moment["fatheduc"].deactivate()
    model.some = pyo.Constraint(expr=sum((i - 2.5) * model.weight[i] for i in range(6)) == 0.25)
    model.objective.deactivate()
    model.ridge = pyo.Objective(expr=model.objective.expr - (1 - model.theta["educ"]) ** 2)
    return problem


def weighted(women, _):
    return om.IPW("lwage ~ educ", women, selection="inlf ~ age + educ + kidslt6 + city")


def game(*_):
    firms = om.data.simulate("game", 150, types=3)
    return om.Game(firms, **firms.attrs["model"]).formulate()


def markets(count):
    data = om.data.simulate("entry", count, information="public")
    players = {"A": "a ~ demand + cost_a", "B": "b ~ demand + cost_b"}
    return om.EntryGame(players, data, information="public").formulate()


PROBLEMS = {
    "edited": edited,
    "dual": lambda _, workers: om.LinearIV(WAGE, workers[:10], cluster="age").formulate(
        "et", form="dual"
    ),
    "weighted": lambda *data: weighted(*data).formulate("cue"),
    "Heckman": lambda women, _: om.Heckman(
        "lwage ~ educ", women, selection="inlf ~ educ + age"
    ).formulate(),
    "game": game,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_text_has_the_values_that_pyomo_computes(name, women, workers):
    model = PROBLEMS[name](women, workers).model
    random = np.random.default_rng(0)
    for entry in model.component_data_objects(pyo.Var):
        entry.set_value(random.uniform(0.01, 0.02))
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    equalities = model.component_data_objects(pyo.Constraint, active=True)
    sides = [[pyo.value(side) for side in each.expr.args] for each in equalities]
    text = ReadBack(model)
    assert text.objective() == pytest.approx(pyo.value(objective), rel=1e-5)  # five digits
    assert text.residuals() == pytest.approx(sorted(a - b for a, b in sides), rel=1e-9)


def random_formula(random, leaves, depth):
    if not depth:
        return leaves[random.integers(len(leaves))]
    a, b = (random_formula(random, leaves, random.integers(depth)) for _ in "ab")
    choices = [
        *(a + b, a - b, -a - 2, a * b, -3 * a * b, a / b, 2 / a / b, -a / (b * a), 1e-7 * a - b),
        *((-a) ** 2, -(a**2), (a**2) ** 3, 3 * 2 ** (-(a**2)), b * (1 + a**2) ** -0.5, abs(a) * b),
        *(pyo.log(1 + a**2) ** 2, om.log_expit(a) * b, b / templates.call("expm1", -abs(a) - 1)),
    ]
    return choices[random.integers(len(choices))]


def latex_as_python(latex):
    """Translate a formula in x, y and z. Juxtaposition binds as a product does."""
    latex = re.sub(r"\\\\\n& \\quad \{\}|\\[bB]ig[lr]", "", latex)
    latex = re.sub(r"u\^\{\((\d+)\)\}", r"u\1", latex).replace(r"\log\Lambda", "log_expit")
    for old, new in [(r"\lvert", "abs("), (r"\rvert", ")"), (r"\,", "*"), (r"\times", "*")]:
        latex = latex.replace(old, new)
    latex = re.sub(r"\} (?=[\w(\\])", "} * ", latex.replace(r"\Lambda", "expit"))
    while "{" in latex:
        latex = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", latex)
        latex = re.sub(r"\^\{([^{}]*)\}", r"**(\1)", latex)
    return latex.replace("\\", "")


@pytest.mark.parametrize("seed", range(4))
def test_brackets_and_signs_are_right_in_both_notations(seed):
    random, model = np.random.default_rng(seed), pyo.ConcreteModel()
    values = {"x": 0.7, "y": -1.3, "z": 0.4}
    for name, value in values.items():
        model.add_component(name, pyo.Var(initialize=value))
    model.objective = pyo.Objective(expr=0)
    for _ in range(40):
        model.objective.expr = random_formula(random, [model.x, model.y, model.z], 4)
        try:
            expected = pyo.value(model.objective.expr, exception=False)
        except ZeroDivisionError:
            continue
        text = entries(program_text(model, ""))
        rows = re.split(r"\\\\\n(?!& \\quad)", program_latex(model).removesuffix("\n\\end{align*}"))
        latex = [row.partition("& ")[2] for row in rows if not re.search(r"text\{(over| is)", row)]
        for objective, *defined in (
            text["minimise"] + text.get("where", []),
            map(latex_as_python, latex),
        ):
            names = FUNCTIONS | values | {"log_expit": special.log_expit}
            formulas = dict(each.strip().split(" = ") for each in defined)
            while any(re.search(rf"\b{letter}\b", objective) for letter in formulas):
                for letter, formula in formulas.items():
                    objective = re.sub(rf"\b{letter}\b", f"({formula})", objective)
            assert eval(objective, names) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_stating_members_and_terms_once_changes_no_value(seed):
    random, model = np.random.default_rng(seed), pyo.ConcreteModel()
    model.v = pyo.Var(range(2), initialize=lambda *_: random.uniform(0.5, 1))
    model.p = pyo.Param(range(3), initialize=lambda *_: random.uniform(1, 2), mutable=True)

    def some():
        scale = [0, 1, -1, 2.5, -0.5][random.integers(5)]
        return scale * [1, *model.p.values()][random.integers(4)]

    def part():
        first, second = (model.v[at] for at in random.integers(2, size=2).tolist())
        return some() * pyo.exp(some() - first) * (some() * second + some()) / model.v[0]

    def member(*_):
        return model.v[1] ** 2 + sum(part() for _ in range(1 + seed % 3 * 3)) == some()

    model.family = pyo.Constraint(range(5), rule=member)
    model.objective = pyo.Objective(expr=sum(part() for _ in range(8)) + model.v[0])
    sides = [[pyo.value(side) for side in each.expr.args] for each in model.family.values()]
    text = ReadBack(model)
    assert text.objective() == pytest.approx(pyo.value(model.objective))
    assert text.residuals() == pytest.approx(sorted(a - b for a, b in sides))


def test_every_edit_is_shown(women, workers):
    problem = edited(women, workers)
    model = problem.model
    model.theta["exper"].fix(0.25)
    model.theta["educ"].setub(2)
    model.weight[3].setub(0.125)
    model.range = pyo.Constraint(expr=(-1, model.theta["Intercept"], 3))
    shown = entries(problem.summary())
    assert shown["minimise"] == ["-sum(log(48*weight[i]) for i in rows) - (1 - theta[educ])**2"]
    assert shown["subject to"][-5:] == [
        "range: -1 <= theta[Intercept] <= 3",
        "fixed: theta[exper] == 0.25",
        "bound: theta[educ] <= 2",
        "bound: 0 <= weight[3] <= 0.125",
        "bound (47, the other entries): weight >= 0",
    ]
    assert shown["deactivated"] == ["moment (1): fatheduc", "objective (1)"]
    assert "51 variables (1 fixed), 8 constraints" in problem.summary()
    assert r"\theta_{\text{exper}} = 0.25" in problem.latex()


def test_printing_gives_the_summary_and_a_notebook_the_mathematics(workers):
    problem = om.LinearIV(WAGE, workers).formulate("el")
    assert str(problem) == problem.summary() == repr(problem.summary())
    assert problem._repr_latex_() == problem.latex() == problem.latex()._repr_latex_()
    assert re.fullmatch("<Problem: empirical likelihood .*>", repr(problem))


def without_numbers(text):
    return re.sub(r"\s+", " ", re.sub(r"\d[\d,]*", "n", text))


def test_more_rows_change_only_the_counts_and_make_no_object_for_a_row(workers):
    few, many = (
        om.LinearIV(WAGE, workers.iloc[np.arange(n) % 48].reset_index(drop=True)).formulate("el")
        for n in (96, 20_000)
    )
    assert without_numbers(str(many)) == without_numbers(str(few))
    assert not many.model.weight.touched()


def test_an_equation_of_each_market_is_shown_once_and_an_edited_one_apart():
    problem = markets(150)
    model = problem.model
    first, second, *_ = model.equilibrium
    model.equilibrium[first].deactivate()
    model.equilibrium[second].set_value(model.payoff_A[1] == 2)
    own, rest, rival = entries(str(problem))["subject to"]
    assert own.endswith("payoff_A[1] == 2")
    assert rest.startswith("equilibrium (148) for i in I: payoff_A[i] - (")
    assert rival.endswith("- theta['B.rivals']*expit(payoff_A[i]) == 0")


def mixed_logit():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(24, 2)), columns=["price", "quality"])
    data = data.assign(person=np.arange(24) // 6, task=np.arange(24) // 2, chosen=[0, 1] * 12)
    draws = random.normal(size=(4, 30, 2))

    def density(row, theta):
        tastes = theta["mean"] + theta["sd"] * om.take(draws, row["person"])
        v = tastes @ row[["price", "quality"]]
        chosen = row["chosen"] * (v - om.logsumexp(v, by="task"))
        return om.logsumexp(om.total(chosen, by="person"))

    start = {"mean": np.zeros(2), "sd": np.ones(2)}
    return om.Likelihood(density, data, start, unit="person").formulate()


def test_arrays_are_shown_as_they_were_written():
    shown = entries(str(mixed_logit()))
    assert shown["maximise"] == [
        "sum(logsumexp(total(chosen[m]*(u[m] - logsumexp(u[m], by=task)), by=person))"
        " for i in rows)"
    ]
    assert shown["where"][0].endswith("theta['sd[1]']]*A[person[m]]) @ [price[m], quality[m]]")
    assert "A holds 4 x 30 x 2 numbers" in shown["where"][-1]


def test_outside_code_is_shown_by_its_name():
    def simulate(a, b):
        return np.array([a + b, a * b])

    def gaps(beta, pi):
        simulated = om.external(simulate)(beta["a"], beta["b"])
        return [simulated[0] - pi["sum"], simulated[1] - pi["product"]]

    pi = pd.Series({"sum": 3.0, "product": 2.0})
    first_stage = pi, pd.DataFrame(np.eye(2), pi.index, pi.index)
    problem = om.MinimumDistance(gaps, first_stage, {"a": 1.1, "b": 2.1}).formulate()
    assert "simulate(theta[a], theta[b])[1] - 2 - whitened[g1] == 0" in str(problem)


def test_a_users_program_is_shown_with_each_variable_once():
    model, x, y = pyo.ConcreteModel(), [0, 1, 2, 0, -1, 5, 1], [3, 0, -1, 2.5, 4, 1, 2]
    model.w = pyo.Param(range(7), initialize=1.0, mutable=True)
    model.b = pyo.Var(range(2), initialize={0: 0.3, 1: 0.8}, bounds=(0, None))
    squares = [model.w[i] * (y[i] - model.b[0] - model.b[1] * x[i]) ** 2 for i in range(7)]
    model.objective = pyo.Objective(expr=sum(squares))
    problem = om.Program(model, params=model.b, weights=model.w).formulate()
    assert "9 variables (7 fixed)" in str(problem)
    assert ReadBack(problem.model).objective() == pytest.approx(pyo.value(model.objective))


class Unknown(NumericExpression):
    args = ()  # in place of Pyomo's property

    def __init__(self, *args):
        self.args = args

    def nargs(self):
        return len(self.args)

    def getname(self, *args, **kwargs):
        return "my_node"


def test_blocks_single_constraints_deep_formulas_and_unknown_nodes_fit_a_screen():
    model = pyo.ConcreteModel()
    model.b = pyo.Var(range(3))

    def firm(block, number):
        block.error = pyo.Var()
        block.fit = pyo.Constraint(expr=block.error == 1 + number - model.b[0])

    model.firm = pyo.Block(range(200), rule=firm)
    for number in range(50):
        model.add_component(f"cap{number}", pyo.Constraint(expr=model.b[1] ** 2 <= number))
    deep = model.b[2]
    for _ in range(450):
        deep = pyo.sin(1 + deep)
    model.objective = pyo.Objective(expr=Unknown(model.b[0], 2) + deep)
    text = program_text(model, "")
    assert entries(text)["subject to"] == [
        "cap* (50) for j in J: b[1]**2 <= a[j]",
        "firm.fit (200) for j in J1: firm.error[j] == c[j] - b[0]",
    ]
    assert "my_node(b[0], 2) + sin(1 + sin(" in text
    assert len(text.splitlines()) < 30


NAMES = ["a<b>&_%", r"$x$ #{~^\input}", "é β--ő", "weight", "i"]


def oddly_named():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 5)), columns=NAMES)

    def moments(row, theta):
        return {name: row[name] * (row[NAMES[0]] - theta[NAMES[1]]) for name in NAMES}

    return om.Moments(moments, data, {NAMES[1]: 0}).formulate("el")


def test_names_stay_text_and_are_not_taken_for_a_variable_or_an_index():
    problem = oddly_named()
    assert "data[weight,t], i[t] for j in J" in " ".join(problem.summary().split())
    assert "a&lt;b&gt;&amp;_%" in problem.summary()._repr_html_()
    latex = problem.latex()
    assert r"\text{a}{<}\text{b}{>}\&\_\%" in latex
    assert r"\$\text{x}\$\text{ }\#\{{\sim}{\hat{\ }}{\backslash}\text{input}\}" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_with_amsmath_alone_and_fits_the_page(women, workers, tmp_path):
    problems = [make(women, workers) for make in PROBLEMS.values()]
    problems += [weighted(women, workers).formulate("twostep"), mixed_logit(), oddly_named()]
    body = "\n".join(problem.latex() for problem in problems)
    preamble = r"\documentclass{article}\usepackage{amsmath}\allowdisplaybreaks\begin{document}"
    (tmp_path / "programs.tex").write_text(f"{preamble}\n{body}\n\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "programs.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60, check=False)
    assert run.returncode == 0, run.stdout
    assert b"Overfull" not in run.stdout
