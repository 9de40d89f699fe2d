"""A function as it stands now. Numba freezes what a function reads, so it gets a copy."""

import hashlib
import operator
import sys
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

#: Numba takes no longer tuple.
LONGEST = 1000
#: A whole number to a higher power can pass 64 bits at everyday queue lengths.
SAFE_POWER = 4
_KNOWN_TO_NUMBA = {"numba", "numpy", *sys.stdlib_module_names}


class _Text(str):
    """Text that Numba does not take for a literal."""


class _Whole(int):
    """The same for a whole number."""


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


class Snapshot:
    """``function`` compiles when first used. Equal ``key``s give the same machine code.

    The plain functions that it calls are copied too, and its lists become tuples.
    """

    def __init__(self, function: FunctionType) -> None:
        self._copies: dict[FunctionType, Any] = {}
        self._facts: list[object] = []
        self.function = self._copy(function)
        self.key = tuple(self._facts)

    def _copy(self, function: FunctionType) -> Any:
        if function in self._copies:
            return self._copies[function]
        code, scope = function.__code__, {"__name__": __name__}
        cells = tuple(CellType() for _ in code.co_freevars)
        # Numba mishandles keyword-only parameters, so the copy's are ordinary ones.
        count = code.co_argcount + code.co_kwonlyargcount
        keywords = map(
            (function.__kwdefaults__ or {}).get, code.co_varnames[code.co_argcount : count]
        )
        defaults = (*(function.__defaults__ or ()), *keywords)
        plain = code.replace(co_argcount=count, co_kwonlyargcount=0)
        copy = FunctionType(plain, scope, function.__name__, defaults, cells)
        # A bad index or a division by zero must raise, as in Python.
        self._copies[function] = numba.njit(copy, boundscheck=True, error_model="python")
        names = sorted(set(_names(code)))
        self._facts.append(code)
        self._value(defaults, names)
        for name in filter(function.__globals__.__contains__, names):
            scope[name] = self._value(function.__globals__[name], names)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._value(original.cell_contents, names)
        return self._copies[function]

    def _value(self, value: Any, names: list[str]) -> Any:
        """Note a value, and return what the copy reads in its place."""
        if isinstance(value, FunctionType):
            if str(value.__module__).partition(".")[0] not in _KNOWN_TO_NUMBA:
                return self._copy(value)
        elif isinstance(value, tuple | list) and len(value) <= LONGEST:
            self._facts.append((type(value), len(value)))
            items = [self._value(item, names) for item in value]
            if {type(item) for item in items} in ({str}, {int}):
                # Numba types a tuple of literals item by item, and then cannot compile its index().
                items[0] = _Text(items[0]) if isinstance(items[0], str) else _Whole(items[0])
            return getattr(type(value), "_make", tuple)(items)
        elif isinstance(value, np.ndarray):
            self._facts.append((value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()))
            return value.copy()
        elif isinstance(value, ModuleType):
            for name in filter(vars(value).__contains__, names):
                self._value(vars(value)[name], [other for other in names if other != name])
        try:
            self._facts.append((type(value), hash(value), value))
        except TypeError:  # such as a dictionary, which Numba refuses whatever it holds
            self._facts.append(type(value))
        return value

    def risky_power(self) -> Any:
        """Once compiled: the place of a power of whole numbers that Numba may get wrong, or None."""
        powers = (operator.pow, operator.ipow, operator.lshift, operator.ilshift)
        for copy in self._copies.values():
            for typed in (result.type_annotation for result in copy.overloads.values()):
                for step, signature in typed.calltypes.items():
                    binary = getattr(step, "op", None) in ("binop", "inplace_binop")
                    if (
                        binary
                        and step.fn in powers
                        and all(isinstance(kind, numba.types.Integer) for kind in signature.args)
                    ):
                        power = getattr(typed.typemap[step.rhs.name], "literal_value", -1)
                        if not 0 <= power <= SAFE_POWER:
                            return step.loc
        return None
