"""What lets an array of symbols be changed in place, and share the change with its views.

An array stays one expression for as long as it is only read. For a change, it and its views get
NumPy's own arrays of objects, so that NumPy's rules decide who sees it.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable

from optmodels.equations.array_algebra import ArrayExpression
from optmodels_solvers.arrays import Unrolled

Move = Callable[[Unrolled], Unrolled]  # a subscript, a reshape or a transpose


class ArrayMemory:
    """The present value of an array. That of a block, or of a part of one, is `fixed`.

    `unpack` gives an array's elements as the user's function sees them, and `pack` reads them.
    """

    def __init__(
        self,
        array: ArrayExpression,
        unpack: Callable[[ArrayExpression], Unrolled],
        pack: Callable[[Unrolled], ArrayExpression],
        *,
        fixed: bool = False,
    ) -> None:
        self._array, self._unpack, self._pack, self.fixed = array, unpack, pack, fixed
        self._objects: Unrolled | None = None
        self._seen: Unrolled | None = None  # the objects, when they last agreed with the array
        self._base: ArrayMemory | None = None
        self._views: list[tuple[weakref.ref[ArrayMemory], Move]] = []

    @property
    def array(self) -> ArrayExpression:
        objects, seen = self._objects, self._seen
        # The bytes are the objects' addresses, which `seen` keeps from being used again.
        if objects is not None and seen is not None and objects.tobytes() != seen.tobytes():
            self._array, self._seen = self._pack(objects), objects.copy()
        return self._array

    def objects(self) -> Unrolled:
        """Return the elements. Whoever writes to them changes the array."""
        if self._objects is None and self._base is not None:
            self._base.objects()  # which hands each view its part
        if self._objects is None:
            objects = self._unpack(self._array)
            objects.flags.writeable = not self.fixed
            self.hold(objects)
        assert self._objects is not None
        return self._objects

    def hold(self, objects: Unrolled) -> None:
        """Take some objects, which agree with the array, as its elements."""
        self._objects, self.fixed = objects, not objects.flags.writeable
        self._seen = None if self.fixed and objects.base is None else objects.copy()
        for reference, move in self._views:
            view = reference()
            if view is not None:
                view.hold(move(objects))
        self._views = []

    def view(self, part: ArrayExpression, move: Move) -> ArrayMemory:
        """Return the memory of a `part`, which NumPy would get by `move`."""
        view = ArrayMemory(part, self._unpack, self._pack, fixed=self.fixed)
        if self._objects is not None:
            view.hold(move(self._objects))
        elif not self.fixed:
            view._base = self
            self._views.append((weakref.ref(view), move))
        return view

    def replace(self, array: ArrayExpression) -> None:
        """Give every element a new value."""
        viewed = any(reference() is not None for reference, _ in self._views)
        if viewed or self._base is not None or self._objects is not None:
            objects = self.objects()
            objects[...] = self._unpack(array)
            self._seen = objects.copy()
        self._array = array
