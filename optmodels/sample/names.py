"""Names that must differ: the columns given for a model's roles, and its parameters."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

import pandas as pd

from optmodels.base.errors import SpecificationError, listing
from optmodels.sample.frames import require_columns


def require_one_role(
    data: pd.DataFrame,
    roles: Mapping[str, Sequence[str]],
    *,
    may_share: Collection[str] = (),
    advice: Mapping[tuple[str, str], str] | None = None,
) -> None:
    """Refuse a column that the data lack, or that is given twice.

    Parameters
    ----------
    roles : mapping of str to columns
        By the argument that named them.
    may_share : collection of str
        Roles that may have a column in common, but only with each other.
    advice : mapping of (earlier role, later role) to str, optional
        A sentence to add to the error for that pair.
    """
    seen: dict[str, str] = {}
    for role, names in roles.items():
        require_columns(data, names)
        for name in names:
            if name in seen and not (role in may_share and seen[name] in may_share):
                fault = f"Column {name!r} is given as both {seen[name]}= and {role}=."
                remedy = (advice or {}).get((seen[name], role), "")
                raise SpecificationError(f"{fault} {remedy}".strip())
            seen[name] = role


def require_distinct_names(names: Iterable[str], fault: str) -> None:
    """Refuse names that repeat; `fault` has ``{first}`` or ``{all}`` where they go."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise SpecificationError(fault.format(first=repr(repeated[0]), all=listing(repeated)))
