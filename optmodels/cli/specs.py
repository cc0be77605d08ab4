"""Spec files: a model, its data and its fit in TOML, under the names that Python uses."""

from __future__ import annotations

import inspect
import re
import runpy
import tomllib
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import pandas as pd

import optmodels as om
from optmodels.api.model import Model
from optmodels.base.errors import DataError, SpecificationError, listing, suggestion
from optmodels.base.types import JSON
from optmodels.cli.names import MODELS, model_name
from optmodels.cli.queries import queried
from optmodels.files.delimited import decode
from optmodels.files.options import Options
from optmodels.files.reading import read, read_bytes
from optmodels.sample.syntax import has_dot

FORMAT_VERSION = 1

_METHOD_OPTIONS = ("form", "first_step", "weight")
_SOURCES = ("path", "load", "simulate")
_FUNCTION = re.compile(r"(.+\.py):(\w+)")


@dataclass(frozen=True)
class Spec:
    """The keys of a spec, and the folder from which its paths start.

    Attributes
    ----------
    inputs : list of Path
        The files read so far, by this spec and those within it.
    """

    keys: JSON
    folder: Path = Path()
    inputs: list[Path] = field(default_factory=list)

    @classmethod
    def load(cls, path: str) -> Spec:
        """Read a spec file."""
        raw = read_bytes(path)
        try:
            keys = tomllib.loads(re.sub("\r\n?", "\n", unicodedata.normalize("NFC", decode(raw))))
        except DataError as error:
            raise SpecificationError(f"{path}: {error}") from None
        except tomllib.TOMLDecodeError as error:
            escapes = "\\" in str(error) or "hex" in str(error)
            advice = " Put a path with backslashes in single quotes." if escapes else ""
            raise SpecificationError(f"{path} is not valid TOML: {error}.{advice}") from None
        version = keys.pop("format_version", 1)
        if type(version) is not int or version < 1:
            raise SpecificationError(f"format_version is a number such as 1, not {version!r}.")
        if version > FORMAT_VERSION:
            raise SpecificationError(
                f"{path} has format_version {version!r}, and this release reads up to "
                f"{FORMAT_VERSION}. Please upgrade optmodels."
            )
        return cls(keys, Path(path).parent, [Path(path)])

    def fit(self) -> Any:
        """Return the result."""
        model, options = self.build()
        return model.fit(**options) if isinstance(model, Model) else model

    def build(self) -> tuple[Any, JSON]:
        """Return the model, and the arguments of its ``fit``."""
        keys = dict(self.keys)
        name, data, options = keys.pop("model", None), keys.pop("data", None), keys.pop("fit", {})
        name = model_name(name)
        if name not in MODELS:
            problem = "The spec has no key 'model'" if name is None else f"Unknown model {name!r}"
            raise SpecificationError(f"{problem}. {suggestion(name, MODELS)}")
        make = attrgetter(name)(om)
        keys, options = self._divide(name, keys, _keywords(make), options)
        _require(make, list(keys) if data is None else [*keys, "data"], name)
        arguments = {key: self._value(value, data) for key, value in keys.items()}
        means = arguments.get("known_means")
        if isinstance(means, dict):
            arguments["known_means"] = {key: _by_market(value) for key, value in means.items()}
        if "data" in _keywords(make):
            arguments["data"] = self._data(data)
        return make(**arguments), self._fit_arguments(options)

    def _divide(self, name: str, keys: JSON, own: list[str], options: object) -> tuple[JSON, JSON]:
        """Separate the model's `own` keys from those of ``fit``, which join its `options`."""
        if not isinstance(options, dict):
            raise SpecificationError("fit must be a table of the arguments of fit().")
        if options and name == "stack":
            raise SpecificationError("A stack has no [fit]: each of its fits has its own.")
        shared = [] if name == "stack" else [*_keywords(Model.fit), *_METHOD_OPTIONS]
        others = {key: value for key, value in keys.items() if key not in own}
        unknown = [key for key in others if key not in shared]
        if unknown:
            key = unknown[0]
            message = f"{name} has no argument {key!r}."
            if self.inputs:  # the keys come from a file, and not from the command line
                message += f" {suggestion(key, own + shared)} A method's options go under [fit]."
            raise SpecificationError(message)
        if twice := others.keys() & options.keys():
            raise SpecificationError(f"{listing(twice)} stands both under [fit] and above it.")
        return {key: keys[key] for key in keys if key in own}, options | others

    def _value(self, value: object, data: object = None) -> object:
        """Turn ``file.py:name`` into a function, and a table with a key ``model`` into a fit."""
        if value == "None":  # which TOML lacks
            return None
        match = _FUNCTION.fullmatch(value) if isinstance(value, str) else None
        if match:
            return self._function(self.folder / match[1], match[2])
        if isinstance(value, list):
            return [self._value(item, data) for item in value]
        if not isinstance(value, dict):
            return value
        if isinstance(value.get("model"), str) and "~" not in value["model"]:
            return replace(self, keys=value | {"data": _inherited(data, value.get("data"))}).fit()
        return {key: self._value(item, data) for key, item in value.items()}

    def _function(self, path: Path, name: str) -> object:
        if not path.is_file():
            raise SpecificationError(f"There is no Python file {path}.")
        self.inputs.append(path)
        defined = runpy.run_path(str(path))
        functions = [k for k, v in defined.items() if callable(v) or isinstance(v, om.Equilibrium)]
        if name not in functions:
            raise SpecificationError(
                f"{path} has no function {name!r}. {suggestion(name, functions)}"
            )
        return defined[name]

    def _data(self, data: object) -> pd.DataFrame:
        keys = _data_keys(data)
        query = keys.pop("query", None)
        frame = self._source(keys)
        return frame if query is None else queried(frame, query)

    def _source(self, keys: JSON) -> pd.DataFrame:
        sources = [key for key in _SOURCES if isinstance(keys.get(key), str)]
        if len(sources) != 1:
            raise SpecificationError(f"data must be a path, or have one of {listing(_SOURCES)}.")
        source = keys.pop(sources[0])
        if sources == ["simulate"]:
            return om.data.simulate(source, **keys)
        known = _keywords(Options) if sources == ["path"] else []
        unknown = [key for key in keys if key not in known]
        if unknown:
            key = unknown[0]
            raise SpecificationError(
                f"data has no option {key!r}. {suggestion(key, ['query', *known])}"
            )
        if sources == ["load"]:
            return om.data.load(source)
        path = self.folder / Path(source).expanduser()
        self.inputs.append(path)
        frame, rows = read(path, Options(**keys), self._mentions)
        # A Parquet file can hold columns, such as the firm and the year, as its index.
        hidden = [name for name in frame.index.names if name is not None and name not in frame]
        return (frame.reset_index(hidden) if hidden else frame).set_axis(rows)

    def _mentions(self, column: str) -> bool:
        """Say whether the model may read a column, so that a fault in another does not stop it."""
        texts = _strings({**self.keys, "data": _data_keys(self.keys["data"]).get("query")})
        word = re.compile(rf"(?<!\w){re.escape(column)}(?!\w)")
        return any(word.search(t) or _FUNCTION.fullmatch(t) or has_dot(t) for t in texts)

    def _fit_arguments(self, options: JSON) -> JSON:
        arguments: JSON = {key: self._value(value) for key, value in options.items()}
        if type(arguments.get("method")) in (int, float):
            arguments["method"] = om.CressieRead(arguments["method"])
        if isinstance(arguments.get("solver"), dict):
            arguments["solver"] = om.solvers.Solver(**arguments["solver"])
        return arguments


def _data_keys(data: object) -> JSON:
    if data is None:
        return {}
    return dict(data) if isinstance(data, dict) else {"path": data}


def _inherited(outer_data: object, inner_data: object) -> JSON | None:
    """Return an inner fit's data: its own source, or else the outer one under both queries."""
    outer, inner = _data_keys(outer_data), _data_keys(inner_data)
    if inner.keys() & _SOURCES:
        return dict(inner)
    if "query" in outer and "query" in inner:
        inner["query"] = f"({outer['query']}) and ({inner['query']})"
    return outer | inner or None


def _by_market(means: object) -> object:
    """Read keys such as years as numbers, as they are in the data; TOML's keys are all text."""
    if not isinstance(means, dict):
        return means
    return {int(key) if re.fullmatch(r"-?\d+", key) else key: mean for key, mean in means.items()}


def _keywords(function: Callable[..., object]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.name != "self" and p.kind is not p.VAR_KEYWORD]


def _require(function: Callable[..., object], given: list[str], name: str) -> None:
    parameters = inspect.signature(function).parameters
    needed = [
        key for key in _keywords(function) if parameters[key].default is inspect.Parameter.empty
    ]
    if lacking := [key for key in needed if key not in given]:
        raise SpecificationError(f"{name} needs {listing(lacking)} in the spec.")


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _strings(item)
