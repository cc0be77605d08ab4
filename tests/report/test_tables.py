import io
import pickle
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import optmodels as om
from references import MROZ_IV, PEERS

ODD = ["a<b>&_%", "=SUM(A1)", r"[x]|$y$ #\z", "*名前*"]


@pytest.fixture(scope="module")
def fits():
    data = om.data.load("mroz")
    return {
        "EL": om.LinearIV(MROZ_IV, data).fit("el"),
        "OLS": om.LinearIV("lwage ~ educ + faminc", data, cluster="age").fit("2sls", cov="robust"),
        "Probit": om.Probit("inlf ~ educ", data).fit(constraints="Intercept = -1"),
    }


@pytest.fixture(scope="module")
def odd():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 5)), columns=["y", *ODD])

    def means(row, theta):
        return {name: row[name] - theta[name] for name in ODD}

    return om.Moments(means, frame, params=dict.fromkeys(ODD, 0)).fit("twostep")


def cells(markup):
    root = ElementTree.fromstring(markup.replace("<br>", "<br/>"))
    return [["".join(cell.itertext()) for cell in row] for row in root.iter("tr")]


def test_the_text_table_holds_the_reference_numbers(fits):
    table = om.table({"EL": fits["EL"]}, params={"educ": "Schooling"}, tests="LR", stars=True)
    assert table.splitlines() == [
        "-" * 24,
        "                   EL",
        "-" * 24,
        "Schooling      0.0796***",
        "              (0.0213)",
        "-" * 24,
        "Covariance     robust",
        "Observations      428",
        "LR statistic   1.0810",
        "LR df               2",
        "LR p-value      0.582",
        "-" * 24,
        "Standard errors in parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01.",
    ]


def test_each_number_stands_under_its_own_fit(fits):
    rows = cells(om.table(fits, "html", digits=2))
    labels = [row[0] for row in rows]
    assert rows[0] == ["", "EL", "OLS", "Probit"]
    assert rows[labels.index("exper")][1:] == ["0.04", "", ""]
    assert rows[labels.index("Intercept") + 1][3] == "(0.00)"
    assert rows[labels.index("Observations")][1:] == ["428", "428", "753"]
    assert rows[labels.index("Clusters")][1:] == ["", "31", ""]
    assert rows[labels.index("J p-value")][1:] == ["0.593", "", ""]


def test_stars_follow_the_levels_and_skip_a_pinned_parameter(fits):
    # expersq has t = -2.148, and so p = 0.032.
    rows = cells(om.table(fits, "html", params=["expersq", "Intercept"], stars=[0.01, 0.04, 0.2]))
    assert rows[1][1] == "-0.0008950**"
    assert rows[3][3] == "-1.0000"
    assert rows[-1][0].endswith("* p < 0.2, ** p < 0.04, *** p < 0.01.")


def test_a_list_is_numbered_and_names_its_estimators(fits):
    rows = {row[0]: row[1:] for row in cells(om.table([fits["OLS"], fits["Probit"]], "html"))[::-1]}
    assert rows[""] == ["(1)", "(2)"]
    assert rows["Estimator"] == ["least squares", "maximum likelihood"]


def test_csv_keeps_every_digit(fits):
    frame = pd.read_csv(io.StringIO(om.table(fits, "csv")), index_col="term", dtype=str)
    expected = PEERS["mroz_working_iv_el"]["expected"]["std_errors"]["educ"]
    assert float(frame.loc["educ", "EL std_error"]) == pytest.approx(expected, rel=1e-7)
    assert float(frame.loc["Intercept", "EL estimate"]) == fits["EL"].params["Intercept"]
    assert pd.isna(frame.loc["faminc", "EL estimate"])


def test_latex_sets_numbers_as_mathematics(fits):
    table = om.table(fits, "latex", stars=True)
    assert re.search(r"\$\d\.\d{3}\\times 10\^\{-5\}\{\}\^\{\*\*\*\}\$", table)
    assert "$-0.1789$" in table
    assert {line.count("&") for line in table.splitlines() if "&" in line} == {3}


def test_text_stays_text_in_html(odd):
    rows = cells(om.table({"<script>": odd}, "html"))
    assert [rows[0][1], *(row[0] for row in rows[1:9:2])] == ["<script>", *ODD]
    shown = pickle.loads(pickle.dumps(odd.summary()))._repr_html_()
    assert shown == odd._repr_html_()
    assert [row[0] for row in cells(shown) if len(row) == 7][1:] == ODD


def test_text_stays_text_in_latex(odd):
    labels = [line.split(" & ")[0].strip() for line in om.table(odd, "latex").splitlines()]
    assert labels[4:12:2] == [
        r"a\textless{}b\textgreater{}\&\_\%",
        "=SUM(A1)",
        r"{[}x{]}\textbar{}\$y\$ \#\textbackslash{}z",
        "{*}名前{*}",
    ]


def test_text_stays_text_in_markdown(odd):
    renderer = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    table = om.table({"a\nb": odd}, "markdown")
    rows = cells(f"<div>{renderer.render(table)}</div>")
    assert [rows[0][1], *(row[0] for row in rows[1:9:2])] == ["a b", *ODD]


def test_text_stays_text_in_csv(odd):
    frame = pd.read_csv(io.StringIO(om.table({"@x": odd}, "csv")))
    assert frame.columns[1] == "'@x estimate"
    assert list(frame["term"][:4]) == [ODD[0], "'=SUM(A1)", *ODD[2:]]


def test_wide_letters_keep_the_columns_straight(odd):
    lines = om.table(odd).splitlines()
    assert len(lines[9]) == len(lines[3]) - 2


def test_a_notebook_shows_a_table_or_else_the_source(fits):
    assert om.table(fits)._repr_html_() == om.table(fits, "html")
    assert om.table(fits, "latex")._repr_html_().startswith(r"<pre>\begin{tabular}{lccc}")
    assert repr(om.table(fits)) == om.table(fits)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"format": "latx"}, "Did you mean 'latex'"),
        ({"params": ["edcu"]}, "Did you mean 'educ'"),
        ({"tests": ["Hansen"]}, "No fit has a test 'Hansen'"),
        ({"digits": -1}, "digits="),
        ({"stars": [5, 10]}, "between 0 and 1"),
    ],
)
def test_a_wrong_option_is_named(fits, options, cause):
    with pytest.raises(om.SpecificationError, match=cause):
        om.table(fits, **options)


def test_only_fits_make_a_table(wage_model):
    with pytest.raises(om.SpecificationError, match="is a LinearIV, not a result"):
        om.table([wage_model])
    with pytest.raises(om.SpecificationError, match="at least one"):
        om.table([])


def test_latex_spells_the_signs_that_pdflatex_cannot_read(fits):
    table = om.table(fits, "latex", params={"educ": "Δ schooling ≥ β", "faminc": "re\u0301gion"})
    assert r"$\Delta$ schooling $\geq$ $\beta$" in table
    assert "r\u00e9gion" in table


@pytest.mark.parametrize(
    ("one", "other", "name"),
    [
        ("educ*city", "city*educ", "educ:city"),
        ("np.log(age)*C(city)", "C(city)*np.log(age)", "np.log(age):C(city)[T.1]"),
        ("educ:age:city", "city:educ:age", "educ:age:city"),
    ],
)
def test_a_product_is_one_term_whatever_the_order_of_its_factors(one, other, name):
    women = om.data.load("mroz")
    fits = [om.Probit(f"inlf ~ {terms}", women).fit() for terms in (one, other)]
    for params in (None, [name]):
        shown = pd.read_csv(io.StringIO(om.table(fits, "csv", params=params)), index_col=0)
        both = shown.loc[name].iloc[[0, 2]].astype(float)
        np.testing.assert_allclose(both, fits[0].params[name], rtol=1e-6)
        assert shown.index.str.contains(":").sum() == 1
    tests = [fit.wald(f"`{name}` = 0.01").statistic for fit in fits]
    assert tests[1] == pytest.approx(tests[0], rel=1e-6)
    assert fits[1].delta(name)["estimate"].item() == pytest.approx(fits[0].params[name], rel=1e-6)
    stack = om.stack({"a": fits[1], "b": om.Logit("inlf ~ age", women).fit()})
    assert stack.wald(f"`a.{name}` = 0.01").statistic == pytest.approx(tests[0], rel=1e-6)


def test_two_parameters_of_one_fit_stay_apart_though_their_names_mirror():
    first = pd.DataFrame({"estimate": [1.0], "std_error": 1.0}, ["a:b"])
    second = pd.DataFrame({"estimate": [2.0, 3.0], "std_error": 1.0}, ["b:a", "a:b"])
    shown = pd.read_csv(io.StringIO(om.table([first, second], "csv")), index_col=0)
    np.testing.assert_array_equal(shown.iloc[:2, [0, 2]], [[1, 3], [np.nan, 2]])
