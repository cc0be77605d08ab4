"""Functions for row expressions. Each also works on numbers and arrays."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special

from optmodels.equations import array_algebra as algebra
from optmodels.equations import symbols
from optmodels.equations.labelled import current_row
from optmodels_solvers.array_nodes import whole_positions
from optmodels_solvers.arrays import Expression
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.templates import call, choose, is_expression


def _call(name: str, x: Expression) -> Expression:
    if type(x) is float or not symbols.is_symbolic(x):
        return call(name, x)
    if isinstance(x, pd.Series | pd.DataFrame):  # which keeps its labels, as it does for numbers
        return x.map(lambda each: _call(name, each))
    return (
        symbols.call(name, x)
        if isinstance(x, symbols.Symbol) or not is_expression(x)
        else call(name, x)
    )


def exp(x: Expression) -> Expression:
    """Return the exponential of `x`."""
    return _call("exp", x)


def expm1(x: Expression) -> Expression:
    """Return ``exp(x) - 1``, accurately for small `x`."""
    return _call("expm1", x)


def log(x: Expression) -> Expression:
    """Return the natural logarithm of `x`."""
    return _call("log", x)


def log1p(x: Expression) -> Expression:
    """Return ``log(1 + x)``, accurately for small `x`."""
    return _call("log1p", x)


def sqrt(x: Expression) -> Expression:
    """Return the square root of `x`."""
    return _call("sqrt", x)


def expit(x: Expression) -> Expression:
    """Return the logistic distribution function, ``1 / (1 + exp(-x))``."""
    return _call("expit", x)


def log_expit(x: Expression) -> Expression:
    """Return ``log(expit(x))``, accurately in both tails."""
    return _call("log_expit", x)


def norm_pdf(x: Expression) -> Expression:
    """Return the standard normal density."""
    return _call("norm_pdf", x)


def norm_cdf(x: Expression) -> Expression:
    """Return the standard normal distribution function."""
    return _call("norm_cdf", x)


def norm_logcdf(x: Expression) -> Expression:
    """Return ``log(norm_cdf(x))``, accurately in both tails."""
    return _call("norm_logcdf", x)


def gammaln(x: Expression) -> Expression:
    """Return the logarithm of the gamma function."""
    return _call("gammaln", x)


def where(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    """Choose between two expressions, row by row.

    Parameters
    ----------
    condition : expression
        A comparison such as ``row["rd"] > 0``, or a number that counts as true unless it is zero.
    then, otherwise : expression or float
        The branch that a row does not take may be undefined there.

    Returns
    -------
    expression
    """
    if isinstance(condition, bool | np.bool_):
        return then if condition else otherwise
    if symbols.is_symbolic((condition, then, otherwise)):
        return symbols.where(condition, then, otherwise)
    return (
        np.where(condition, then, otherwise)
        if np.ndim(condition)
        else choose(condition, then, otherwise)
    )


def take(array: Expression, *positions: Expression) -> Expression:
    """Return the part of an array at the positions that a row gives.

    Parameters
    ----------
    array : array_like, sparse matrix or array of expressions
        Such as the draws of all persons, or a value for each state.
    *positions : expression or int
        One for each leading axis: whole numbers from zero, which depend on the data alone.

    Returns
    -------
    expression or array
        With the axes that are left.

    Examples
    --------
    >>> import optmodels as om
    >>> om.take([[1, 2], [3, 4]], 1).tolist()
    [3, 4]
    """
    if symbols.is_symbolic(positions):
        return symbols.wrapped(
            algebra.take(symbols.read(array), list(map(symbols.read, positions)))
        )
    symbolic = symbols.is_symbolic(array)
    if symbolic:
        array = symbols.SymbolicArray(symbols.read(array))
    else:
        array = sparse.csr_array(array) if sparse.issparse(array) else np.asarray(array)
    if not 0 < len(positions) <= array.ndim:
        raise SpecificationError(
            f"om.take needs one position for each leading axis, but got {len(positions)} for an "
            f"array of shape {array.shape}."
        )
    key = []
    for position, length in zip(map(np.asarray, positions), array.shape, strict=False):
        whole = whole_positions(position, length, "a position")
        key.append(whole if whole.ndim else int(whole))
    part = array[tuple(key)]
    return part.toarray() if sparse.issparse(part) else part


def total(expression: Expression, by: str | Sequence[str]) -> Expression:
    """Return the sum of an expression over all the rows of this row's group.

    Parameters
    ----------
    expression : expression or array
        An array keeps its shape.
    by : str or list of str
        The rows that share their values of these columns are a group. It must lie within one
        cluster or ``unit=``. A row with a missing value takes its whole group out of the sample.

    Returns
    -------
    expression or array
    """
    return _within_groups(expression, by, log=False)


def logsumexp(
    a: Expression, axis: int | Sequence[int] | None = None, *, by: str | Sequence[str] | None = None
) -> Expression:
    """Return ``log(sum(exp(a)))`` without overflow: along axes, or over the rows of a group.

    Parameters
    ----------
    a : expression, array or list
        The items of a list are broadcast, and stacked along a new first axis.
    axis : int or tuple of int, optional
        By default all.
    by : str or list of str, optional
        As in `total`, in place of `axis`.

    Returns
    -------
    expression or array

    Examples
    --------
    >>> import optmodels as om
    >>> float(om.logsumexp([1000, 1000]).round(3))
    1000.693
    """
    if by is not None:
        if axis is not None:
            raise SpecificationError("om.logsumexp takes axis= or by=, not both. Nest two calls.")
        return _within_groups(a, by, log=True)
    if symbols.is_symbolic(a):
        return symbols.logsumexp(a, axis)
    numbers = np.stack(np.broadcast_arrays(*a)) if isinstance(a, list | tuple) else np.asarray(a)
    return special.logsumexp(numbers, axis)


def _within_groups(expression: Expression, by: str | Sequence[str], *, log: bool) -> Expression:
    names = list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"by= takes the name of a column, or a list of names; got {by!r}.")
    row = current_row.get()
    if row is None:
        raise SpecificationError(
            "A sum within groups needs rows, so only the function of a row in Moments, Likelihood "
            "or Equilibrium.by_row can have one."
        )
    group, label = row.group(list(map(str, names))), ",".join(map(str, names))
    return symbols.wrapped(algebra.total(symbols.read(expression), group, label, log=log))
