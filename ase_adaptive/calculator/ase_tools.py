"""Tools of ASE that assume more than our getters promise. Each is known by the module that calls the getter."""

import sys
import warnings
from typing import Any

import numpy as np

from ase_adaptive.crystal.kpoints import KPoints
from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.properties.spectrum import Spectrum
from ase_adaptive.warnings import ReducedKPointsWarning, SpinorsCountedTwiceWarning


def is_called_from(module: str) -> bool:
    """Of the getter that asks."""
    return bool(sys._getframe(2).f_globals.get("__name__") == module)


def for_stm(values: Array, spectrum: Spectrum) -> Array:
    """ASE's STM sums |ψ|² of one function for each band, over the irreducible points. A spinor gives its length."""
    spin = spectrum.symmetry.spin
    reverses_time = spin is None or (np.linalg.det(spin.alone) < 0).any()
    if _has_rotated_points(spectrum.basis.kpoints, (1, -1) if reverses_time else (1,)):
        warnings.warn(
            "ASE's STM sums over the irreducible k-points and does not restore the others, so the image is wrong. "
            "Give it calc.fixed_density(symmetry=False).get_atoms().",
            ReducedKPointsWarning,
            stacklevel=3,
        )
    return values if spin is None else np.linalg.norm(values, axis=0)


def warn_of_doubled_dos() -> None:
    warnings.warn(
        "ASE's DOS puts two electrons into each band of a single spin channel, but a spinor holds one. So its "
        "get_dos() is twice the total, and get_dos(spin=0) is the total. calc.get_projected_dos() has it right.",
        SpinorsCountedTwiceWarning,
        stacklevel=4,
    )


def for_database(name: str, value: Any) -> Any:
    """ASE's SQLite table has one number for ``magmom``. A plain vector would go in as bytes, and break ``ase db``."""
    return value.view(_VectorMoment) if name == "magmom" and np.ndim(value) else value


class _VectorMoment(np.ndarray[Any, Any]):
    def __conform__(self, protocol: object) -> float:
        """What ``sqlite3`` stores."""
        return float(np.linalg.norm(self))


def _has_rotated_points(kpoints: KPoints, signs: tuple[int, ...]) -> bool:
    """Only time reversal leaves |ψ|² as it is."""
    chosen = kpoints.points[kpoints.representatives]
    misses = [abs(nearest_image(kpoints.all_points - sign * chosen)).max(axis=1) for sign in signs]
    return bool(np.min(misses, axis=0).max() > 1e-8)
