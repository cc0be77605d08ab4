"""Reading a table with one row for each unit, and a 0/1 column for each stage."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optmodels.base.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    SpecificationWarning,
    listing,
    warn,
)
from optmodels.equations.links import Link
from optmodels.ipw.columns import Columns, require_present, rows_of
from optmodels.ipw.plan import (
    Block,
    IPWFormulas,
    LinearBlock,
    MomentFunction,
    MomentPlan,
    Outcome,
    Place,
    read_outcome,
)
from optmodels.ipw.stages import Stage
from optmodels.sample.equation import Equation
from optmodels.sample.formulas import Terms
from optmodels.sample.frames import require_columns, with_derived
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import complete_rows, select_rows
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats, Ints

_POSITION = "(position)"
ATTRIBUTE_ADVICE = (
    "Attributes must be known for all who face the stage, selected or not. Fill them in, use "
    "others, or drop those rows yourself."
)


@dataclass(frozen=True)
class Declared:
    """A stage as the user wrote it: a formula, or without one the name of a column."""

    name: str
    equation: Equation | None

    @classmethod
    def parse(cls, text: object, data: pd.DataFrame) -> Declared:
        if not isinstance(text, str):
            raise SpecificationError(
                "selection= takes a formula such as 'observed ~ w1 + w2', the name of a 0/1 "
                f"column, or a list of those; not {type(text).__name__}."
            )
        if text in data.columns or "~" not in text:
            return cls(text if text in data.columns else text.strip().strip("`"), None)
        equation = Equation.parse(text)
        if not equation.regressors.terms:
            raise SpecificationError(f"{text!r} has no attribute. Name the 0/1 column alone.")
        return cls(" + ".join(str(term).strip("`") for term in equation.outcome.terms), equation)

    @property
    def attributes(self) -> Terms:
        return Terms(()) if self.equation is None else self.equation.regressors

    def variables(self, data: pd.DataFrame) -> list[str]:
        return [self.name] if self.equation is None else self.equation.outcome.variables(data)

    def indicator(self, data: pd.DataFrame) -> Floats:
        """Return 0 or 1 for each row, or NaN where it is missing."""
        names = self.variables(data)
        data = with_derived(data, names)
        require_columns(data, names)
        present = data[names].notna().all(axis=1).to_numpy()
        if not present.any():
            raise DataError(f"There are no rows with a value of {self.name!r}.")
        equation = self.equation or Equation.of_columns(self.name, [], intercept=False)
        values = equation.indicator(data)[1]
        other = present & (values != 0) & (values != 1)
        if other.any():
            raise DataError(
                f"{self.name!r} must be 0 or 1, but is not in {rows_of(data.index, other)}."
            )
        return values


def read_wide(
    outcome: Outcome,
    data: pd.DataFrame,
    selection: str | Sequence[str],
    baseline: Outcome | None,
    link: Link,
    probabilities: str | None,
    params: object,
    **survey: str | None,
) -> tuple[MomentPlan, Sample]:
    """Check the arguments of `IPW`, and return its plan and sample."""
    texts = list(selection) if isinstance(selection, list | tuple) and selection else [selection]
    declared = [Declared.parse(text, data) for text in texts]
    if len({stage.name for stage in declared}) < len(declared):
        raise SpecificationError("Each stage of selection= needs a 0/1 column of its own.")
    later = read_outcome(outcome, params)
    earlier = None if baseline is None else _read_baseline(baseline, later, params)
    read = [name for stage in declared for name in stage.attributes.variables(data)]
    read += [name for stage in declared for name in stage.variables(data)]
    data = with_derived(data, [*read, *later.variables(data), *(earlier or later).variables(data)])
    passed, unsure = stages_passed(declared, data)
    for depth, stage in enumerate(declared):
        attributes = stage.attributes.variables(data)
        require_present(data, attributes, passed >= depth, "The attribute", ATTRIBUTE_ADVICE)
    known = None if probabilities is None else _known(probabilities, declared, data, passed)

    demands = [
        (stage.variables(data), unsure & (passed == at)) for at, stage in enumerate(declared)
    ]
    demands.append((later.variables(data), passed == len(declared)))
    needed = [] if earlier is None else earlier.variables(data)
    sample, kept = _select(data, needed, demands, survey)
    data, passed = data.iloc[kept], passed[kept]
    selected = passed == len(declared)
    if not selected.any():
        raise DataError(f"No complete row has {declared[-1].name!r} equal to 1.")

    columns = Columns(sample)
    if known is None:
        stages = _stages(declared, data, passed, link, columns)
    else:
        name = str(probabilities)
        key = columns.add({name: known[kept]}, np.arange(len(kept)))[name]
        stages, passed = [Stage(declared[-1].name, 0, link, known=key)], selected.astype(int)
    place = Place(len(stages), selected, slice(None))
    blocks = later.blocks(complete_rows(data, selected, later.variables(data)), [place], columns)
    description = f"{later.description} | selection: {'; '.join(map(str, texts))}"
    description += "" if known is None else f", with probabilities {probabilities}"
    if earlier is not None:
        place = Place(0, passed >= 0, slice(None), "baseline.")
        first = earlier.blocks(complete_rows(data, place.rows, needed), [place], columns)
        _require_fixed_coding(earlier, later)
        blocks = [*_shared(first, blocks), *blocks]
        description += f" | baseline: {earlier.description}"
    plan = MomentPlan(stages, blocks, later.start, description, indices=later.indices)
    return plan, columns.sample(passed)


def _read_baseline(
    given: Outcome, outcome: IPWFormulas | MomentFunction, params: object
) -> IPWFormulas | MomentFunction:
    if callable(given) == isinstance(outcome, MomentFunction):
        baseline = read_outcome(given, params)
        if isinstance(baseline, MomentFunction) or isinstance(outcome, MomentFunction):
            return baseline
        if baseline.equations.keys() == outcome.equations.keys():
            baseline.equations = {label: baseline.equations[label] for label in outcome.equations}
            return baseline
    raise SpecificationError(
        "baseline= must have the shape of the outcome: both formulas, both dicts with the same "
        "keys, or both functions."
    )


def stages_passed(declared: Sequence[Declared], data: pd.DataFrame) -> tuple[Ints, Flags]:
    """Count the stages that each row passed, and mark the rows whose next one is not recorded."""
    values = np.array([stage.indicator(data) for stage in declared])
    passed: Ints = np.cumprod(values == 1, axis=0).sum(axis=0)
    for depth, stage in enumerate(declared):
        skipped = (values[depth] == 1) & (passed < depth)
        if skipped.any():
            earlier = declared[passed[skipped][0]].name
            raise DataError(
                f"{stage.name!r} is 1 without the earlier stage {earlier!r} in "
                f"{rows_of(data.index, skipped)}. List the stages in the order in which they are "
                "passed, or correct those rows."
            )
    following = values[np.minimum(passed, len(declared) - 1), np.arange(len(data))]
    return passed, np.isnan(following)


def _known(name: str, declared: Sequence[Declared], data: pd.DataFrame, passed: Ints) -> Floats:
    """Read known probabilities. An unselected row needs none, and keeps NaN if it has none."""
    if any(stage.equation for stage in declared):
        raise SpecificationError(
            "With probabilities= there is nothing to model: let selection= name the 0/1 column."
        )
    selected = passed == len(declared)
    require_present(data, [name], selected, "The probability", "Every selected row needs one.")
    values = pd.to_numeric(data[name].astype(object), errors="coerce").to_numpy(float)
    valid = (values > 0) & (values <= 1)
    if (selected & ~valid).any():
        raise DataError(
            f"The probability {name!r} must be above 0 and at most 1, but is not in "
            f"{rows_of(data.index, selected & ~valid)}."
        )
    return np.where(valid, values, np.nan)


def _select(
    data: pd.DataFrame,
    needed: list[str],
    demands: list[tuple[list[str], Flags]],
    survey: dict[str, str | None],
) -> tuple[Sample, Ints]:
    """Apply the mask for missing values, and warn where it depends on the selection itself."""
    frame, sample = select_rows(
        data.assign(**{_POSITION: np.arange(len(data))}),
        [*needed, _POSITION],
        cluster=survey["cluster"],
        sample_weights=survey["sample_weights"],
        needed_where=demands,
    )
    for names, rows in demands:
        gaps = data[list(dict.fromkeys(names))].isna()[rows]
        lacking = gaps.any(axis=1).to_numpy()
        if lacking.any():
            warn(
                f"Dropped for lack of {listing(gaps.columns[gaps.any()])}: "
                f"{rows_of(gaps.index, lacking)}. The weights do not correct for that. To have "
                "them do so, mark those rows as not selected.",
                DataWarning,
            )
    return sample, frame[_POSITION].to_numpy()


def _stages(
    declared: Sequence[Declared], data: pd.DataFrame, passed: Ints, link: Link, columns: Columns
) -> list[Stage]:
    several = sum(stage.equation is not None for stage in declared) > 1
    stages = []
    for depth, stage in enumerate(declared):
        stages.append(Stage(stage.name, depth, link))
        if stage.equation is not None:
            frame = complete_rows(data, passed >= depth, stage.attributes.variables(data))
            index, coded = LinearIndex.code(stage.attributes, frame)
            prefix = f"{stage.name}." if several else "selection."
            stages[-1] = stages[-1].modelled(prefix, index, columns.add(coded, passed >= depth))
    return stages


def _require_fixed_coding(*sides: IPWFormulas | MomentFunction) -> None:
    learnt = [term for side in sides if isinstance(side, IPWFormulas) for term in side.learnt]
    if learnt:
        raise SpecificationError(
            f"{listing(learnt)} would be coded differently in the baseline and the outcome, whose "
            "coefficients are shared. Compute the columns beforehand, with the same constants."
        )


def _shared(baseline: Sequence[Block], outcome: Sequence[Block]) -> list[Block]:
    """Give each baseline term the coefficient of the outcome's term in the same position."""
    blocks = []
    for block, other in zip(baseline, outcome, strict=True):
        if isinstance(block, LinearBlock) and isinstance(other, LinearBlock):
            own, names = list(block.regressors), list(other.regressors)
            if list(map(_kind, own)) != list(map(_kind, names)):
                raise SpecificationError(
                    "The baseline shares the outcome's coefficients term by term, but its terms "
                    f"{listing(own, 20)} do not match {listing(names, 20)}. Write the same kinds "
                    "of term, with the same categories, in the same order."
                )
            moved = [(a, b) for a, b in zip(own, names, strict=True) if a != b and a in names]
            if moved:
                warn(
                    f"Terms are paired by position, so the baseline's {moved[0][0]!r} has the "
                    f"coefficient of the outcome's {moved[0][1]!r}. Reorder them if that is wrong.",
                    SpecificationWarning,
                )
            regressors = dict(zip(names, block.regressors.values(), strict=True))
            block = replace(block, regressors=regressors)
        blocks.append(block)
    return blocks


def _kind(name: str) -> tuple[bool, list[str]]:
    """Return what paired terms must have in common: being the intercept, and their categories."""
    levels = re.findall(r"\[(?:T\.)?([^\[\]]*)\](?=:|$)", name)
    # A column with missing values is stored as floats, which names its categories 1.0, 2.0, ...
    return name.split(".")[-1] == "Intercept", [level.removesuffix(".0") for level in levels]
