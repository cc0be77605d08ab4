import io
import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

import optmodels as om
from optmodels.cli.main import main
from references import MROZ_IV, PEERS, assert_named

STORED = Path(__file__).parent / "stored"
EL = PEERS["mroz_working_iv_el"]["expected"]
WAGE = f'model = "LinearIV"\nformula = "{MROZ_IV}"\ndata = "mroz.csv"\n'


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds mroz.csv, and spec.toml if its text is given."""
    monkeypatch.chdir(tmp_path)
    om.data.load("mroz").to_csv("mroz.csv", index=False)

    def run(*arguments, spec=None):
        if spec is not None:
            Path("spec.toml").write_text(spec, "utf-8-sig")
        return Outcome(main(arguments), *capsys.readouterr())

    return run


def test_fit_gives_the_reference_estimates_and_weights(cli):
    result = cli("fit", MROZ_IV, "mroz.csv", "--json", "--weights-out", "w.csv").json
    assert_named(pd.Series(result["params"]), EL["params"])
    weights = pd.read_csv("w.csv", index_col="row")["weight"]
    assert list(weights.index) == list(range(2, 430))
    assert list(weights[:5]) == pytest.approx(EL["weights_head"], rel=1e-6)
    assert sorted(os.listdir()) == ["mroz.csv", "w.csv"]


def test_a_file_from_a_german_spreadsheet_gives_the_same_estimates(cli):
    text = om.data.load("mroz").to_csv(sep=";", decimal=",", na_rep="#N/A", index=False)
    Path("Löhne 1975.csv").write_text("Löhne\n\n" + text, "cp1252")
    clean = cli("fit", MROZ_IV, "mroz.csv", "--json").json
    assert cli("fit", MROZ_IV, "Löhne 1975.csv", "--json").json["params"] == clean["params"]


def test_options_reach_the_model_and_the_fit(cli):
    rules = ["educ = 0.05", "exper >= 0.06"]
    options = ["--method", "twostep", "--cluster", "age", "--sample-weights", "faminc"]
    options += ["--solver", "scipy", "--cov", "sandwich", "--small-sample"]
    options += ["--constraint", rules[0], "--constraint", rules[1], "--weights-out", "w.csv"]
    result = cli("fit", MROZ_IV, "mroz.csv", "--json", *options).json
    model = om.LinearIV(MROZ_IV, om.data.load("mroz"), cluster="age", sample_weights="faminc")
    fit = model.fit("twostep", constraints=rules, cov="sandwich", small_sample=True)
    assert result["std_errors"] == pytest.approx(fit.std_errors.to_dict(), rel=1e-5)
    assert result["solve_report"]["solver"] == "scipy"
    assert list(pd.read_csv("w.csv")["age"]) == list(range(30, 61))


def test_other_models_and_powers(cli):
    assert cli("fit", "inlf ~ educ", "mroz.csv", "--model", "probit").out.startswith("Probit by")
    result = cli("fit", MROZ_IV, "mroz.csv", "--method", "-1", "--json").json
    assert_named(pd.Series(result["params"]), EL["params"])


def test_a_stray_word_matters_only_in_a_column_that_is_used(cli):
    data = om.data.load("mroz").astype({"age": object})
    data.loc[5, "age"] = "forty"
    data.to_csv("mroz.csv", index=False)
    assert cli("fit", "wage ~ educ", "mroz.csv").status == 0
    assert "row 7 of column 'age' holds 'forty'" in cli("fit", "wage ~ age", "mroz.csv").err
    result = cli("fit", "wage ~ age", "mroz.csv", "--missing", "forty", "--json").json
    assert result["nobs"] == 427


def test_a_warning_is_one_line_apart_from_the_json(cli):
    outcome = cli("fit", "lwage ~ [educ ~ motheduc + I(2 * motheduc)]", "mroz.csv", "--json")
    assert outcome.err.startswith("optmodels: warning: A redundant instrument")
    assert outcome.err.count("\n") == 1
    assert outcome.json["tests"]["J"]["pvalue"] is None


def assert_refused(outcome, cause):
    assert outcome.status != 0
    assert (outcome.out, outcome.err.count("\n")) == ("", 1)
    assert cause in outcome.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "required: COMMAND"),
        (["fit", MROZ_IV], "required: FILE"),
        (["fit", "mroz.csv", MROZ_IV], "The formula comes first"),
        (["fit", MROZ_IV, "absent.csv"], "Cannot open absent.csv"),
        (["fit", "lwage ~ edcu", "mroz.csv"], "Did you mean 'educ'"),
        (["fit", "lwage ~ (educ", "mroz.csv"], "Cannot read"),
        (["fit", "lwage ~ log(kidslt6)", "mroz.csv"], "not finite in rows 3, 5"),
        (["fit", MROZ_IV, "mroz.csv", "--method", "gmm"], "Unknown method 'gmm'"),
        (["fit", MROZ_IV, "mroz.csv", "--solver", "nonesuch"], "'nonesuch'"),
        (["fit", MROZ_IV, "mroz.csv", "--offset", "age"], "LinearIV has no argument 'offset'"),
        (["fit", MROZ_IV, "mroz.csv", "--constraint", "age = 0"], "'age'"),
        (["fit", MROZ_IV, "mroz.csv", "--weights-out", "no/w.csv"], "Cannot write no/w.csv"),
        (["fit", MROZ_IV, "mroz.csv", "--weights-out", "."], "Cannot write"),
        (["fit", MROZ_IV, "mroz.csv", "--weights-out", "./mroz.csv"], "is an input"),
        (["fit", "inlf ~ 1", "mroz.csv", "--model", "logit", "--weights-out", "w"], "no weights"),
        (["compare", MROZ_IV], "needs a data file"),
        (["compare", "spec.toml", "--method", "et"], "options go in it"),
        (["run", "absent.toml"], "Cannot open absent.toml"),
        (["run", "mroz.csv"], "not valid TOML"),
    ],
)
def test_a_mistake_gives_one_line(cli, arguments, cause):
    assert_refused(cli(*arguments), cause)
    assert os.listdir() == ["mroz.csv"]


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("format_version = 2\n" + WAGE, "upgrade optmodels"),
        ("format_version = '1'\n" + WAGE, "a number such as 1"),
        ("", "no key 'model'"),
        (WAGE.replace("LinearIV", "linear_iv"), "Did you mean 'LinearIV'"),
        (WAGE + "clustr = 'age'", "Did you mean 'cluster'"),
        (WAGE + "[fit]\nfrom = 'dual'", "no option 'from'"),
        (WAGE + "cov = 'robust'\n[fit]\ncov = 'implied'", "'cov' stands both"),
        (WAGE + "solver = {max_iter = 0}\nmethod = 'et'\nstart = {educ = 0.09}", "ipopt"),
        (WAGE.replace("mroz.csv", r"C:\Users\mroz.csv"), "single quotes"),
        (WAGE.replace('"mroz.csv"', "3"), "data must be a path"),
        (WAGE.replace('"mroz.csv"', "{path = 'mroz.csv', sheat = 'a'}"), "Did you mean 'sheet'"),
        (WAGE.replace('"mroz.csv"', "{load = 'mroz', query = 'age'}"), "is no condition"),
        (WAGE.replace('"mroz.csv"', "{load = 'mroz', query = 'aeg > 3'}"), "'aeg'"),
        (WAGE + "constraints = 'absent.py:f'", "no Python file"),
        ("model = 'Heckman'\nformula = 'y ~ x'", "Heckman needs 'data', 'selection'"),
    ],
)
def test_a_mistake_in_a_spec_gives_one_line(cli, spec, cause):
    assert_refused(cli("run", "spec.toml", spec=spec), cause)


def test_an_error_in_the_users_python_has_a_traceback_only_on_request(cli):
    Path("own.py").write_text("1 / 0")
    spec = WAGE + "constraints = 'own.py:f'"
    assert_refused(cli("run", "spec.toml", spec=spec), "ZeroDivisionError")
    with pytest.raises(ZeroDivisionError):
        cli("run", "spec.toml", "--traceback")


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(28, "Full"), 1), (KeyboardInterrupt, 130)]
)
def test_a_failed_write_leaves_the_old_file(cli, monkeypatch, failure, status):
    def fail(_):
        raise failure

    Path("w.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    assert cli("fit", MROZ_IV, "mroz.csv", "--weights-out", "w.csv").status == status
    assert Path("w.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["mroz.csv", "w.csv"]


def test_names_that_a_console_or_a_spreadsheet_would_trip_on(cli, monkeypatch):
    data = om.data.load("mroz").assign(educación=lambda d: d.educ, g=lambda d: d.age.astype(str))
    data.assign(g="=" + data.g).to_csv("mroz.csv", index=False)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    outcome = cli("fit", "wage ~ educación", "mroz.csv", "--cluster", "g", "--weights-out", "w")
    assert outcome.status == 0
    assert rb"educaci\xf3n" in console.buffer.getvalue()
    assert pd.read_csv("w")["g"][0] == "'=30"


def test_paths_start_from_the_folder_of_the_spec(cli, monkeypatch):
    Path("spec.toml").write_text(WAGE)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert cli("run", "../spec.toml", "--json").json["nobs"] == 428


def test_fits_within_a_spec_inherit_its_data(cli):
    spec = 'model = "pool"\ncommon = ["exper", "expersq", "union"]\ndata.load = "cps78_85"\n'
    for year in (78, 85):
        spec += f"""[fits.{year}]
        model = "LinearIV"
        formula = "lwage ~ educ + exper + expersq + union + female"
        method = "2sls"
        data.query = "year == {year}"
        """
    expected = PEERS["cps78_85_pool_some_twostep"]["expected"]["params"]
    result = cli("run", "spec.toml", "--json", spec=spec).json
    assert_named(pd.Series(result["params"]), {k.replace(":", "."): v for k, v in expected.items()})


def test_an_inner_query_narrows_the_outer_one(cli):
    spec = "model = 'stack'\ndata = {load = 'mroz', query = 'city == 1'}\n"
    spec += "fits.a = {model = 'LinearIV', formula = 'age ~ 1', data.query = 'inlf == 0'}"
    mean = om.data.load("mroz").query("city == 1 and inlf == 0")["age"].mean()
    result = cli("run", "spec.toml", "--json", spec=spec).json
    assert result["params"] == {"a.Intercept": pytest.approx(mean)}


def test_the_index_of_a_parquet_file_can_be_used(cli):
    om.data.load("mroz").set_index("age").to_parquet("m.parquet")
    assert "31 clusters of age" in cli("fit", "wage ~ educ", "m.parquet", "--cluster", "age").out


def test_known_means_by_market_match_numbered_markets(cli):
    spec = """model = "Game"
    data = {simulate = "game", n = 800, markets = 2, types = 3}
    stay = "stay ~ 0 + size + eps + debt"
    invest = "invest ~ 0 + size + eps + q"
    type = "type"
    market = "market"
    sigma = 0.5
    known_means.eps = {1 = 0.5}
    """
    assert cli("run", "spec.toml", "--weights-out", "w.csv", spec=spec).status == 0
    data = om.data.simulate("game", 800, markets=2, types=3).assign(w=pd.read_csv("w.csv").weight)
    first = data.query("market == 1")
    assert (first.w * first.eps).sum() / first.w.sum() == pytest.approx(0.5)


def test_a_spec_can_simulate_and_pass_none(cli):
    data = om.data.simulate("iv", 50, seed=3)
    spec = "model = 'LinearIV'\nformula = 'y ~ 1'\ncluster = 'None'\n"
    spec += "data = {simulate = 'iv', n = 50, seed = 3}"
    result = cli("run", "spec.toml", "--json", spec=spec).json
    assert result["params"]["Intercept"] == pytest.approx(data["y"].mean())


def assert_keeps(now, stored, where="result"):
    """A later release may add keys and reword text, but not drop a key or change its meaning."""
    assert type(now) is type(stored), where
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert key in now, f"{where} lost {key}"
            assert_keeps(now[key], value, f"{where}.{key}")
    elif isinstance(stored, int | float) and "solve_report" not in where:
        assert now == pytest.approx(stored, rel=1e-5, abs=1e-12), where


def test_a_stored_version_1_spec_still_gives_its_stored_result(cli):
    stored = json.loads((STORED / "wage_v1.json").read_text())
    assert_named(pd.Series(stored["params"]), EL["params"])
    assert_named(pd.Series(stored["std_errors"]), EL["std_errors"])
    now = cli("run", str(STORED / "wage_v1.toml"), "--json").json
    assert now["shadow_prices"] == pytest.approx(stored.pop("shadow_prices"), abs=1e-6)
    assert_keeps(now, stored)


def test_compare_reports_each_solver(cli):
    text = cli("compare", MROZ_IV, "mroz.csv", "--method", "twostep", "--solvers", "ipopt,absent")
    assert text.out.splitlines()[1].split() == ["certified", "True", "False"]
    assert text.out.splitlines()[-1].startswith("absent: ")
    spec = WAGE + "method = 'twostep'"
    rows = cli("compare", "spec.toml", "--solvers", "ipopt,scipy", "--json", spec=spec).json
    statistic = PEERS["mroz_working_iv_twostep"]["expected"]["tests"]["J"]["statistic"]
    assert rows["solvers"]["scipy"]["objective"] == pytest.approx(statistic)
    assert cli("compare", "spec.toml", "--solvers", "absent").status == 1


def test_solvers_and_version(cli, capsys):
    listed = [line.split()[0] for line in cli("solvers").out.splitlines() if "needs" not in line]
    assert listed[:-1] == om.solvers.available()
    with pytest.raises(SystemExit, match="0"):
        cli("--version")
    assert capsys.readouterr().out == f"optmodels {om.__version__}\n"


def test_a_methods_usual_options_may_stand_beside_it(cli):
    spec = WAGE.replace("LinearIV", "lineariv") + "method = 'el'\nform = 'dual'"
    result = cli("run", "spec.toml", "--json", spec=spec).json
    assert "dual" in result["method"]
    assert_named(pd.Series(result["params"]), EL["params"])


def test_compare_takes_solver_as_fit_does(cli):
    solvers = ["--solver", "ipopt", "--solver", "scipy"]
    result = cli("compare", MROZ_IV, "mroz.csv", "--method", "2sls", "--json", *solvers).json
    assert list(result["solvers"]) == ["ipopt", "scipy"]
