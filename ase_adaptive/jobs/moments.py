"""Initial moments from an option or a file: numbers for collinear spin, and vectors for spinors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.calculators.calculator import InputError

from ase_adaptive.numerics.arrays import Real

# Of the largest moment. A part across the axis that is smaller than this comes from rounding.
CANTING = 0.02
Z_AXIS = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class SpinContext:
    """What decides whether the directions of a file's moments matter."""

    spinorbit: bool = False
    is_own: bool = False  # this package has calculated the atoms, so their vectors were meant


def simplest_moments(moments: Real, context: SpinContext) -> Real:
    """Collinear vectors become signed lengths, since without spin-orbit coupling their axis means nothing."""
    if moments.shape[1:] != (3,) or context.spinorbit or context.is_own:
        return moments
    lengths = np.linalg.norm(moments, axis=1)
    axis = moments[np.argmax(lengths > 0.99 * lengths.max())] / (lengths.max() or 1)
    if np.linalg.norm(np.cross(moments, axis), axis=1).max() > CANTING * lengths.max():
        return moments
    return np.round(np.sign(moments @ axis) * lengths, 2) + 0.0


def given_moments(given: Any, count: int, select: Callable[[str], list[int]]) -> Real:
    """From the value of --magmoms. If any is a vector, a number points along z."""
    entries = given if isinstance(given, dict) else {None: given}
    moments, has_vectors = np.zeros((count, 3)), False
    try:
        for name in sorted(entries, key=lambda name: str(name)[:1].isdigit()):  # an index wins over its element
            value = entries[name]
            items = [_moment(item) for item in (value if isinstance(value, list | tuple | np.ndarray) else [value])]
            chosen = slice(None) if name is None else select(str(name))
            moments[chosen] = [item if item.ndim else item * Z_AXIS for item in items]
            has_vectors |= any(item.ndim for item in items)
    except (TypeError, ValueError):
        raise InputError(
            f"--magmoms takes one number, one for each of the {count} atoms, or entries such as Ni=2,1=-2. Write a "
            "vector as x/y/z, as in Ni=0/2/0."
        ) from None
    return moments + 0.0 if has_vectors else moments[:, 2]


def _moment(item: Any) -> Real:
    moment = np.array(item.split("/") if isinstance(item, str) and "/" in item else item, float)
    if moment.shape not in ((), (3,)):
        raise ValueError("a moment has one component or three")
    return moment
