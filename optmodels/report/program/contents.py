"""What is shown of a model: its objective, constraints and variables, each kind once."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression

from optmodels.report.program.folding import MEMBER, Folder, Pattern, pruned
from optmodels.report.program.reading import Reader, address
from optmodels.report.program.terms import ZERO, Term, number, term
from optmodels_solvers.arrays import Component, PyomoModel
from optmodels_solvers.bridge.shared_equations import PlacedEquation
from optmodels_solvers.templates import RowVar

_FORMS = 6  # of one constraint
_LINES = 12  # of all constraints, and of variables
_LIMITS = 8  # lines of bounds and fixed values
_SMALL = 60  # nodes in a few members of one shape that are still written out one by one

_State = tuple[float | None, float | None, float | None, str]  # bounds, fixed value and domain
_FREE: _State = None, None, None, ""


@dataclass(frozen=True)
class Line:
    """A formula, or only a remark, under a name. It holds for each `index` in `members`."""

    name: str
    formula: Term | None = None
    members: Term | None = None
    count: int = 1
    remark: str = ""
    index: Term = MEMBER


@dataclass
class Contents:
    """The lines under each heading, and the sizes of the whole."""

    sections: dict[str, list[Line]] = field(default_factory=dict)
    variables: dict[str, int] = field(default_factory=dict)
    fixed: int = 0
    constraints: int = 0
    reader: Reader = field(default_factory=Reader)


def contents_of(model: PyomoModel) -> Contents:
    """Read a model as it stands."""
    contents, folder = Contents(), Folder()
    read, sections = contents.reader.read, contents.sections
    for objective in model.component_data_objects(pyo.Objective, active=True):
        heading = "minimise" if objective.sense == pyo.minimize else "maximise"
        line = Line("", pruned(folder.folded(read(objective.expr))))
        sections.setdefault(heading, []).append(line)
    active = list(model.component_data_objects(pyo.Constraint, active=True))
    contents.constraints = len(active)
    lines = []
    for name, members in _families(active).items():
        by_row, others = _by_row(name, members, contents.reader, folder)
        lines += _shortened(_forms(name, others, folder) + by_row, _FORMS, f"of {name}")
    limits = _variables(model, contents, folder)
    sections["subject to"] = _shortened(lines, _LINES, "constraints")
    sections["subject to"] += _shortened(limits, _LIMITS, "bounded or fixed")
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


def _by_row(
    name: str, members: dict[Hashable, Component], reader: Reader, folder: Folder
) -> tuple[list[Line], dict[Hashable, Term]]:
    """Return a line for each equation that is stated once for all rows, and the other members."""
    rows: dict[tuple[object, int], dict[int, Component]] = {}
    others = {}
    for key, member in members.items():
        relation, row = member.expr, None
        if isinstance(relation, EqualityExpression):
            body, limit = relation.args
            if isinstance(body, PlacedEquation) and reader.read(limit) is ZERO:
                which, row = body.placement.place(body.number)
        if row is None:
            others[key] = reader.read(relation)
        else:
            rows.setdefault((body.placement, which), {})[row] = relation
    lines = []
    for each in rows.values():
        first = reader.read(next(iter(each.values())))
        equation, index, _ = first.parts[0].parts
        formula = pruned(folder.folded(first.with_parts([equation, ZERO])))
        lines.append(Line(name, formula, _keys(each), len(each), index=index))
    return lines, others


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
    lower, upper = entry.bounds
    return lower, upper, None, "" if entry.is_continuous() else "integer"


def _variables(model: PyomoModel, contents: Contents, folder: Folder) -> list[Line]:
    """Count and list the variables, and return the lines of their bounds and fixed values."""
    states: dict[str, dict[Hashable, _State]] = {}
    floors: dict[str, _State] = {}  # of the rows that nobody has touched, which have no object
    for variable in model.component_objects(pyo.Var):
        if variable.is_reference():  # another name for entries that are counted elsewhere
            continue
        name = address(variable)[0]
        contents.variables[name] = contents.variables.get(name, 0) + len(variable)
        own = states.setdefault(name, {})
        if isinstance(variable, RowVar):
            floors[name] = variable.floor, None, None, ""
            own |= {row: _state(entry) for row, entry in variable.touched().items()}
        else:
            own |= {address(entry)[1]: _state(entry) for entry in variable.values()}
    listed, limits = [], []
    for name, count in contents.variables.items():
        own = states[name]
        members = None if name in floors else _keys(own)
        listed.append(Line(name, term("variable", name), members, count))
        contents.fixed += sum(state[2] is not None for state in own.values())
        usual = floors[name] if len(own) < count else _usual(list(own.values()))
        limits += _limits(name, count, usual, own, folder)
    single = [line.name for line in listed if () in states[line.name]]
    if len(single) > 1:
        listed = [line for line in listed if () not in states[line.name]]
        listed.append(Line("scalars", None, _keys(single), len(single)))
    contents.sections["over"] = _shortened(listed, _LINES, "variables")
    return limits


def _usual(states: list[_State]) -> _State:
    """Return the state of all entries, or of very many; else that of a free one."""
    common = Counter(states).most_common(1)
    return common[0][0] if common and common[0][1] >= min(len(states), _LINES) else _FREE


def _limits(
    name: str, count: int, usual: _State, states: dict[Hashable, _State], folder: Folder
) -> list[Line]:
    """Return lines for the entries that differ from the `usual` state, and one for the others."""
    exceptions = {key: state for key, state in states.items() if state != usual}
    kinds: dict[str, dict[Hashable, Term]] = {}
    for key, state in exceptions.items():
        kind, formula = _limit(term("variable", name, term("key", key)), state)
        kinds.setdefault(kind, {})[key] = formula
    lines = [
        replace(line, name=kind)
        for kind, stated in kinds.items()
        for line in _forms(kind, stated, folder)
    ]
    if usual != _FREE:
        kind, formula = _limit(term("variable", name), usual)
        remark = "the other entries" if exceptions else ""
        lines.append(Line(kind, formula, None, count - len(exceptions), remark))
    return lines


def _limit(variable: Term, state: _State) -> tuple[str, Term]:
    """Return a state's name and formula."""
    lower, upper, value, domain = state
    if value is not None:
        return "fixed", term("relation", ("==",), variable, number(value))
    if lower is not None and upper is not None:
        formula = term("relation", ("<=", "<="), number(lower), variable, number(upper))
    elif lower is not None:
        formula = term("relation", (">=",), variable, number(lower))
    elif upper is not None:
        formula = term("relation", ("<=",), variable, number(upper))
    else:
        return domain or "free", variable
    return domain or "bound", formula
