"""What each command does."""

import json
import unicodedata
from argparse import Namespace
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import pandas as pd

import optmodels as om
from optmodels.base.errors import ConvergenceError, SpecificationError
from optmodels.base.types import JSON
from optmodels.cli import demos
from optmodels.cli.specs import Spec
from optmodels.cli.writing import write_whole
from optmodels.files.options import Options
from optmodels.report.markup import aligned, as_csv
from optmodels.report.stored import versioned
from optmodels_solvers.solver import ADAPTERS, describe

_MODEL_KEYS = [
    *("model", "cluster", "sample_weights", "offset"),
    *("method", "solver", "constraints", "cov", "small_sample"),
]
_FILE_KEYS = [field.name for field in fields(Options)]


def fit(args: Namespace) -> None:
    """Fit a formula to a file."""
    _report(_formula_spec(args), args)


def run(args: Namespace) -> None:
    """Fit the model of a spec file."""
    _report(Spec.load(args.spec), args)


def compare(args: Namespace) -> None:
    """Solve one problem with several solvers."""
    if args.file is not None:
        spec = _formula_spec(args)
    elif "~" in args.formula[1:] and not Path(args.formula).exists():
        raise SpecificationError("A formula needs a data file after it.")
    elif _given(args, _MODEL_KEYS + _FILE_KEYS):
        raise SpecificationError("With a spec file, the model's and the file's options go in it.")
    else:
        spec = Spec.load(args.formula)
    model, options = spec.build()
    names = None if args.solvers is None else " ".join(args.solvers).replace(",", " ").split()
    if names == []:
        raise SpecificationError("--solvers needs names, such as ipopt,scipy.")
    table = om.compare_solvers(model, solvers=names, **options)
    if args.json:
        _print_json(versioned({"solvers": table.to_dict("index")}))
    else:
        print(_comparison(table))
    if not table["certified"].any():
        raise ConvergenceError("No solver reached a certified optimum.")


def solvers(args: Namespace) -> None:
    """List the solvers."""
    for name in ADAPTERS:
        print(f"{name:8}{describe(name)}")
    print("Any other name, or 'pyomo:NAME', goes to Pyomo's SolverFactory.")


def demo(args: Namespace) -> None:
    """Run a worked example."""
    import_module(f"{demos.__name__}.{args.name}").run()


def _given(args: Namespace, keys: list[str]) -> JSON:
    values = {key: getattr(args, key, None) for key in keys}
    return {key: value for key, value in values.items() if value is not None}


def _formula_spec(args: Namespace) -> Spec:
    formula = unicodedata.normalize("NFC", args.formula)
    if "~" not in formula and "~" in args.file[1:]:
        raise SpecificationError("The formula comes first, and then the file.")
    data = {"path": args.file} | _given(args, _FILE_KEYS)
    return Spec({"model": "LinearIV", "formula": formula, "data": data} | _given(args, _MODEL_KEYS))


def _comparison(table: pd.DataFrame) -> str:
    """Lay out a column for each solver, and below them the reasons for failures."""
    formats = {"certified": "", "status": "", "objective": ".10g", "iterations": ".0f"}
    formats["seconds"] = ".2f"
    rows = [["", *table.index]]
    for fact, values in table.drop(columns="error").dropna(axis=1, how="all").items():
        style = formats.get(str(fact), ".0e")
        rows.append([str(fact), *("." if pd.isna(v) else format(v, style)[:28] for v in values)])
    errors = [f"{name}: {error}" for name, error in table["error"].items() if error]
    return "\n".join([*aligned(rows), *errors])


def _print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def _report(spec: Spec, args: Namespace) -> None:
    result = spec.fit()
    if args.weights_out is not None:
        weights = getattr(result, "weights", None)
        if weights is None:
            raise SpecificationError("This estimator has no weights for --weights-out to write.")
        rows = [(weights.index.name or "row", "weight"), *weights.items()]
        write_whole(args.weights_out, as_csv(rows), spec.inputs)
    if args.json:
        _print_json(result.to_dict())
    else:
        print(result.summary())
