"""What is shown of a model: its objective, constraints and variables, each kind once."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import pyomo.core as pyo

from optmodels.report.program.folding import MEMBER, Folder, Pattern, pruned
from optmodels.report.program.reading import Reader, address
from optmodels.report.program.terms import Term, number, term
from optmodels_solvers.arrays import Component, PyomoModel
from optmodels_solvers.templates import RowVar

_FORMS = 6  # of one constraint
_LINES = 12  # of all constraints, of variables, and of their limits
_SMALL = 60  # nodes in a few members of one shape that are still written out one by one

_State = tuple[float | None, float | None, float | None, str]  # bounds, fixed value and domain


@dataclass(frozen=True)
class Line:
    """A formula, or only a remark, under a name. With `members` it holds for each of them."""

    name: str
    formula: Term | None = None
    members: Term | None = None
    count: int = 1
    remark: str = ""


@dataclass
class Contents:
    """The lines under each heading, and the sizes of the whole."""

    title: str
    sections: dict[str, list[Line]] = field(default_factory=dict)
    variables: dict[str, int] = field(default_factory=dict)
    fixed: int = 0
    constraints: int = 0
    reader: Reader = field(default_factory=Reader)


def contents_of(model: PyomoModel) -> Contents:
    """Read a model as it stands."""
    contents, folder = Contents(model.local_name.strip("'\"")), Folder()
    read, sections = contents.reader.read, contents.sections
    for objective in model.component_data_objects(pyo.Objective, active=True):
        heading = "minimise" if objective.sense == pyo.minimize else "maximise"
        line = Line("", pruned(folder.folded(read(objective.expr))))
        sections.setdefault(heading, []).append(line)
    active = list(model.component_data_objects(pyo.Constraint, active=True))
    contents.constraints = len(active)
    lines = []
    for name, members in _families(active).items():
        stated = {key: read(member.expr) for key, member in members.items()}
        lines += _shortened(_forms(name, stated, folder), _FORMS, f"of {name}")
    limits = _variables(model, contents)
    sections["subject to"] = _shortened(lines, _LINES, "constraints")
    sections["subject to"] += _shortened(limits, _LINES // 2, "bounded or fixed")
    live = set(map(id, active))
    parts = [*model.component_data_objects(pyo.Constraint)]
    idle = [part for part in parts if id(part) not in live]
    idle += [part for part in model.component_data_objects(pyo.Objective) if not part.active]
    names = [Line(name, None, _keys(each), len(each)) for name, each in _families(idle).items()]
    sections["deactivated"] = _shortened(names, _FORMS, "")
    return contents


def _keys(keys: Iterable[Hashable]) -> Term | None:
    listed = tuple(keys)
    return None if listed == ((),) else term("members", listed)


def _families(parts: Iterable[Component]) -> dict[str, dict[Hashable, Component]]:
    """Sort entries by component. Many single ones, such as c1 to c99, are the family ``c*``."""
    families: dict[str, dict[Hashable, Component]] = {}
    for part in parts:
        name, key = address(part)
        families.setdefault(name, {})[key] = part
    stems: dict[str, list[str]] = {}
    for name, members in families.items():
        stems.setdefault(re.sub(r"\d+", "*", name) if () in members else name, []).append(name)
    joined = {}
    for stem, names in stems.items():
        if len(names) > _FORMS:
            joined[stem] = dict[Hashable, Component]({name: families[name][()] for name in names})
        else:
            joined |= {name: families[name] for name in names}
    return joined


def _forms(name: str, stated: dict[Hashable, Term], folder: Folder) -> list[Line]:
    """Return a line for each shape among the members of a constraint."""
    keys, formulas = list(stated), list(stated.values())
    groups = []
    for group in folder.alike(formulas):
        small = len(group) <= 2 or len(keys) <= _FORMS
        small = small and sum(formulas[at].size for at in group) <= _SMALL
        groups += [[at] for at in group] if small else [group]
    lines = []
    for group in sorted(groups):
        labels, alike = [keys[at] for at in group], tuple(formulas[at] for at in group)
        if len(group) == 1:
            key = ",".join(map(str, labels[0])) if isinstance(labels[0], tuple) else labels[0]
            lines.append(Line(f"{name}[{key}]".removesuffix("[]"), pruned(folder.folded(alike[0]))))
        else:
            pattern = Pattern(folder, MEMBER, labels)
            formula = pruned(folder.folded(pattern.of(alike)))
            lines.append(Line(name, formula, pattern.members(alike), len(group)))
    return lines


def _shortened(lines: Sequence[Line], most: int, what: str) -> list[Line]:
    """Keep the first lines and the last, which are the edits, and count the rest."""
    if len(lines) <= most:
        return list(lines)
    half = most // 2
    count = sum(line.count for line in lines[half : 1 - half])
    remark = f"... and {count:,} more {what}".rstrip()
    return [*lines[:half], Line("", count=count, remark=remark), *lines[1 - half :]]


def _state(entry: Component) -> _State:
    if entry.fixed:
        return None, None, float("nan") if entry.value is None else entry.value, ""
    return *entry.bounds, None, "" if entry.is_continuous() else "integer"


def _variables(model: PyomoModel, contents: Contents) -> list[Line]:
    """Count and list the variables, and return a line for each of their bounds and fixed values."""
    states: dict[str, dict[_State, list[Hashable]]] = {}
    keys: dict[str, list[Hashable]] = {}
    untouched: dict[str, _State] = {}
    for variable in model.component_objects(pyo.Var, active=True):
        name, by_rows = address(variable)[0], isinstance(variable, RowVar)
        contents.variables[name] = contents.variables.get(name, 0) + len(variable)
        entries = variable.touched() if by_rows else variable
        for entry in entries.values():
            key = entry.index() if by_rows else address(entry)[1]
            states.setdefault(name, {}).setdefault(_state(entry), []).append(key)
            contents.fixed += entry.fixed
            if not by_rows:
                keys.setdefault(name, []).append(key)
        if len(entries) < len(variable):
            untouched[name] = variable.floor, None, None, ""
    listed, limits = [], []
    for name, count in contents.variables.items():
        members = _keys(keys[name]) if name in keys else None
        listed.append(Line(name, term("variable", name), members, count))
        own = states.get(name, {})
        if name in untouched:
            own.pop(untouched[name], None)
            others = count - sum(map(len, own.values()))
            remark = "the other entries" if own else ""
            limits += _limit(term("variable", name), untouched[name], None, others, remark)
        for state, at in own.items():
            if len(at) == count:
                limits += _limit(term("variable", name), state, None, count)
            elif len(at) == 1:
                limits += _limit(term("variable", name, term("key", at[0])), state, None, 1)
            else:
                limits += _limit(term("variable", name, MEMBER), state, _keys(at), len(at))
    contents.sections["over"] = _shortened(listed, _LINES, "variables")
    return limits


def _limit(
    variable: Term, state: _State, members: Term | None, count: int, remark: str = ""
) -> list[Line]:
    lower, upper, value, domain = state
    if value is not None:
        formula = term("relation", ("==",), variable, number(value))
    elif lower is not None and upper is not None:
        formula = term("relation", ("<=", "<="), number(lower), variable, number(upper))
    elif lower is not None:
        formula = term("relation", (">=",), variable, number(lower))
    elif upper is not None:
        formula = term("relation", ("<=",), variable, number(upper))
    elif domain:
        formula = variable
    else:
        return []
    name = domain or ("bound" if value is None else "fixed")
    return [Line(name, formula, members, count, remark)]
