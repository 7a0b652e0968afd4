"""Tiny systems with spinors. Their fully relativistic files have a coupling far stronger than nature's."""

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from tests.comparisons import attached
from tests.relativistic_upf import write_relativistic_upf

HUBBARD = {"P": {"3p": 2.0}}
AXIS = np.array([0.6, 0.0, 0.8])
ANGLES = 2 * np.pi * np.arange(3) / 3
TRIANGLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.zeros(3)])


def relativistic_files(folder: Path) -> dict[str, str]:
    """A value for `pseudopotentials`."""
    entries = {"Si": "GTH-PBE-q4", "P": "GTH-PBE-q5"}
    paths = {entry[0]: write_relativistic_upf(folder / f"{entry[0]}.upf", entry, k=0.3) for entry in entries.items()}
    return {symbol: str(path) for symbol, path in paths.items()} | {"H": "gth"}


def with_moments(atoms: Atoms, moments: Any) -> Atoms:
    """In place. ASE keeps the shape of the moments that it has."""
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments(moments)
    return atoms


def triplet(moments: Any = (2 * AXIS, 0 * AXIS), **keywords: Any) -> Atoms:
    """PH along ``AXIS``, which is its fourfold axis too. So spin-orbit coupling does not turn a moment along it."""
    cell = np.array([(2.56, 0, -1.92), (0, 3.2, 0), 3.6 * AXIS])
    atoms = Atoms("PH", [(0, 0, 0), 1.4 * AXIS], cell=cell, pbc=True, magmoms=moments)
    return attached(atoms, **{"ecut": 80, "kpts": (1, 1, 2), "smearing": ("gaussian", 0.2)} | keywords)
