"""IPOPT's C interface (``IpStdCInterface.h``, from version 3.14), called through ctypes.

Arrays go to IPOPT whole, where cyipopt copies them entry by entry.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from ctypes import CFUNCTYPE, c_bool, c_char_p, c_double, c_int, c_void_p

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optmodels_solvers.arrays import Floats, Ints
from optmodels_solvers.backends.ipopt_family import Callbacks

_Array = c_void_p  # ctypes hands it to a callback as an address, or as None for NULL
_POINT = (c_int, _Array, c_bool)  # n, x, new_x
_ENTRIES = (c_int, _Array, _Array, _Array)  # their number, rows, columns and values
# Every callback ends in a pointer to user data.
_EvalF = CFUNCTYPE(c_bool, *_POINT, _Array, c_void_p)  # of the gradient too
_EvalG = CFUNCTYPE(c_bool, *_POINT, c_int, _Array, c_void_p)
_EvalJacobian = CFUNCTYPE(c_bool, *_POINT, c_int, *_ENTRIES, c_void_p)
_EvalHessian = CFUNCTYPE(c_bool, *_POINT, c_double, c_int, _Array, c_bool, *_ENTRIES, c_void_p)
_Intermediate = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)

_Floats = np.ctypeslib.ndpointer(np.float64, flags="C_CONTIGUOUS")
_LIMITS = (c_int, _Floats, _Floats)
_FUNCTIONS = (_EvalF, _EvalG, _EvalF, _EvalJacobian, _EvalHessian)
_SIGNATURES = {
    "CreateIpoptProblem": (c_void_p, [*_LIMITS, *_LIMITS, c_int, c_int, c_int, *_FUNCTIONS]),
    "FreeIpoptProblem": (None, [c_void_p]),
    "AddIpoptStrOption": (c_bool, [c_void_p, c_char_p, c_char_p]),
    "AddIpoptNumOption": (c_bool, [c_void_p, c_char_p, c_double]),
    "AddIpoptIntOption": (c_bool, [c_void_p, c_char_p, c_int]),
    "SetIntermediateCallback": (c_bool, [c_void_p, _Intermediate]),
    "IpoptSolve": (c_int, [c_void_p, _Floats, _Array, _Array, _Floats, _Floats, _Floats, c_void_p]),
}
_ZERO_BASED = 0
_LARGEST_INT = 2**31 - 1


def load(path: str) -> ctypes.PyDLL:
    """Open a library that holds IPOPT, or that is linked to it.

    Raises
    ------
    OSError, AttributeError
        If it does not load, or lacks a function.
    """
    # A PyDLL keeps the interpreter's lock, as cyipopt does: not every MUMPS is safe in threads.
    library = ctypes.PyDLL(path)
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def version_of(library: ctypes.PyDLL) -> tuple[int, ...]:
    """Return IPOPT's version. Older libraries do not tell it, and raise AttributeError."""
    parts = c_int(), c_int(), c_int()
    library.GetIpoptVersion.restype = None
    library.GetIpoptVersion(*map(ctypes.byref, parts))
    return tuple(part.value for part in parts)


def _read(address: int, size: int) -> Floats:
    return np.array((c_double * size).from_address(address)) if size else np.empty(0)


def _view(address: int, size: int, kind: type[c_double] | type[c_int]) -> NDArray[np.generic]:
    if not size:
        return np.empty(0)
    return np.frombuffer(memoryview((kind * size).from_address(address)), np.dtype(kind))


class _Evaluations:
    """The program's functions, with the arguments of IPOPT's callbacks.

    IPOPT first asks for the positions of a sparse matrix, by giving no address for its values.
    """

    def __init__(self, program: Callbacks) -> None:
        self._program = program
        self.jacobian_positions = program.jacobianstructure()
        self.hessian_positions = program.hessianstructure()

    def _fill(self, out: int, size: int, evaluate: Callable[[], ArrayLike]) -> bool:
        """Write values for IPOPT, or zeros from an error on, until `intermediate` stops it.

        No failure is reported: IPOPT 3.14.11 crashes as it prints a Jacobian that has failed.
        """
        guard, values = self._program.guard, _view(out, size, c_double)
        if not guard.tripped:
            with suppress(BaseException):  # ctypes would drop it, and the guard raises it later
                guard.wrap(lambda: np.copyto(values, evaluate()))()
        if guard.tripped:
            values[:] = 0.0
        return True

    def objective(self, n: int, x: int, new: bool, out: int, _: None) -> bool:
        return self._fill(out, 1, lambda: self._program.objective(_read(x, n)))

    def constraints(self, n: int, x: int, new: bool, m: int, out: int, _: None) -> bool:
        return self._fill(out, m, lambda: self._program.constraints(_read(x, n)))

    def gradient(self, n: int, x: int, new: bool, out: int, _: None) -> bool:
        return self._fill(out, n, lambda: self._program.gradient(_read(x, n)))

    def jacobian(self, n: int, x: int, new: bool, m: int, *entries: int) -> bool:
        count, rows, columns, out, _ = entries
        if not out:
            return _place(rows, columns, count, self.jacobian_positions)
        return self._fill(out, count, lambda: self._program.jacobian(_read(x, n)))

    def hessian(
        self, n: int, x: int, new: bool, factor: float, m: int, y: int, new_y: bool, *entries: int
    ) -> bool:
        count, rows, columns, out, _ = entries
        if not out:
            return _place(rows, columns, count, self.hessian_positions)
        hessian = self._program.hessian
        return self._fill(out, count, lambda: hessian(_read(x, n), _read(y, m), factor))


def _place(rows: int, columns: int, count: int, positions: tuple[Ints, Ints]) -> bool:
    _view(rows, count, c_int)[:], _view(columns, count, c_int)[:] = positions
    return True


class Problem:
    """A program in one IPOPT `library`, with the methods of ``cyipopt.Problem``.

    `limits` are the lower and upper bounds of the variables, then those of the constraints.
    """

    def __init__(
        self, library: ctypes.PyDLL, n: int, m: int, program: Callbacks, *limits: Floats
    ) -> None:
        self._library, self._n, self._m, self._handle = library, n, m, None
        own = _Evaluations(program)
        # IPOPT has only their addresses, so they are kept here.
        self._functions = (
            _EvalF(own.objective),
            _EvalG(own.constraints),
            _EvalF(own.gradient),
            _EvalJacobian(own.jacobian),
            _EvalHessian(own.hessian),
        )
        self._intermediate = _Intermediate(program.intermediate)
        floor, ceiling, lower, upper = (np.ascontiguousarray(each, float) for each in limits)
        counts = len(own.jacobian_positions[0]), len(own.hessian_positions[0])
        self._handle = library.CreateIpoptProblem(
            n, floor, ceiling, m, lower, upper, *counts, _ZERO_BASED, *self._functions
        )
        if not self._handle:
            raise RuntimeError("IPOPT refuses the sizes of this program.")
        library.SetIntermediateCallback(self._handle, self._intermediate)

    def __del__(self) -> None:
        if self._handle:
            self._library.FreeIpoptProblem(self._handle)

    def add_option(self, name: str, value: object) -> None:
        """Set an option, or raise TypeError."""
        library, key = self._library, name.encode()
        value = value.encode() if isinstance(value, str) else value
        if isinstance(value, bytes):
            taken = library.AddIpoptStrOption(self._handle, key, value)
        elif type(value) is float:
            taken = library.AddIpoptNumOption(self._handle, key, value)
        elif type(value) is int and abs(value) <= _LARGEST_INT:  # ctypes would wrap it round
            taken = library.AddIpoptIntOption(self._handle, key, value)
        else:
            taken = False
        if not taken:
            raise TypeError(f"IPOPT does not take {name}={value!r}.")

    def solve(
        self, start: Floats, lagrange: ArrayLike = 0.0, zl: ArrayLike = 0.0, zu: ArrayLike = 0.0
    ) -> tuple[Floats, dict[str, object]]:
        """Return the last point, with IPOPT's status and the multipliers of the constraints."""
        given = (start, self._n), (lagrange, self._m), (zl, self._n), (zu, self._n)
        x, y, below, above = (np.full(size, values, float) for values, size in given)
        status = self._library.IpoptSolve(self._handle, x, None, None, y, below, above, None)
        return x, {"status": status, "mult_g": y}
