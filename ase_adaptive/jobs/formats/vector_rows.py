"""Vector moments in a row of a database. ASE's columns hold only numbers, so the vectors go into its data."""

from typing import Any

import numpy as np
from ase import Atoms

# The key of a row that has them.
VECTOR_MOMENTS = "vector_moments"
NUMBER_AXES = {"initial_magmoms": 1, "magmoms": 1, "magmom": 0}


def take_vectors(row: Any) -> dict[str, Any]:
    """Remove them from a row that is yet to be written. The total leaves its length, which can be searched for."""
    vectors = {name: vars(row).pop(name) for name, axes in NUMBER_AXES.items() if np.ndim(row.get(name)) > axes}
    if "magmom" in vectors:
        row.magmom = float(np.linalg.norm(vectors["magmom"]))
    return vectors


def with_vectors(atoms: Atoms, row: Any) -> Atoms:
    """Give the atoms of a row, and their results, what ``take_vectors`` took."""
    if row.get(VECTOR_MOMENTS):
        vectors = {name: np.array(row.data[name]) for name in NUMBER_AXES if name in row.data}
        calc, initial = atoms.calc, vectors.pop("initial_magmoms", None)
        if initial is not None:
            atoms.set_initial_magnetic_moments(initial)
        if calc is not None:
            calc.atoms = atoms.copy()  # or the new initial moments would outdate the results
            calc.results |= vectors
    return atoms
