"""Many sizes and tables as one argument of a kernel."""

from typing import Any, NoReturn, Protocol

import numpy as np

from ase_adaptive.jit.values import Indices


class Addressed(Protocol):
    address: int


Argument = np.ndarray | int | Addressed


def as_integer(argument: Argument) -> int:
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data
    return int(argument) if isinstance(argument, int | np.integer) else argument.address


class Record:
    """A subclass annotates its fields like arguments of a kernel. ``packed`` fills them, and a kernel reads them."""

    @classmethod
    def packed(cls, **fields: Any) -> "Packed":
        kinds = cls.__annotations__.items()
        return Packed(
            [np.ascontiguousarray(fields[n], np.int32) if kind is Indices else fields[n] for n, kind in kinds]
        )


class Packed:
    """It keeps alive the arrays that it points to."""

    def __init__(self, fields: list[Argument]) -> None:
        self._fields, self._integers = fields, np.array([as_integer(field) for field in fields], np.int64)
        self.address = as_integer(self._integers)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A kernel's tables hold addresses, so they cannot be copied or pickled.")
