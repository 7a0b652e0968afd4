"""Converged states of tiny real systems, for tests that look inside the SCF. Hartree and Bohr."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100

from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Real
from tests.calculations import calculator
from tests.comparisons import gamma_centred

METAL = {"ecut": 80, "smearing": ("gaussian", 0.7), "kpts": gamma_centred(1, 3, 3)}
WIRE = bulk("Al", orthorhombic=True) * (3, 1, 1)
SLAB = fcc100("Al", (1, 1, 3), vacuum=5)
POLARISED = Atoms("Al2", WIRE.positions[:2], cell=WIRE.cell / [[3], [1], [1]], pbc=True, magmoms=[0.5, 0.5])
RATTLED_OXIDE = Atoms("FeO", [(0, 0, 0), (2.05, 0.1, 0)], cell=2.1 * (1 - np.eye(3)), pbc=True, magmoms=[3, 0])
SYSTEMS: dict[str, tuple[Atoms, dict[str, Any]]] = {
    "metal": (WIRE, METAL),
    "insulator": (bulk("Si") * (2, 1, 1), {"ecut": 80, "smearing": None, "kpts": (1, 2, 2)}),
    "slab": (SLAB, METAL | {"kpts": gamma_centred(3, 3, 1)}),
    "spin": (POLARISED, METAL | {"kpts": gamma_centred(3, 3, 1)}),
    "fixed moment and U": (POLARISED, METAL | {"kpts": (2, 2, 1), "fixmagmom": True, "hubbard": {"Al": {"3p": 1}}}),
    "PAW": (
        RATTLED_OXIDE,
        {"pseudopotentials": "gpaw", "ecut": 220, "kpts": [(0.25, 0.1, 0)], "smearing": ("gaussian", 0.4)},
    ),
}


def hard_case(name: str) -> tuple[Atoms, dict[str, Any]]:
    """A structure and keywords on which the SCF once failed. They are stored, since a seed draws others over time."""
    case = json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_text(encoding="utf-8"))
    return Atoms(**case["atoms"]), case["parameters"]


def model_and_state(atoms: Atoms) -> tuple[Model, State]:
    atoms.get_potential_energy()
    return atoms.calc._solved.model, atoms.calc._solved.state


@cache
def solved(name: str) -> tuple[Model, State]:
    """Without symmetry, so that any potential may be added."""
    atoms, keywords = SYSTEMS[name]
    atoms = atoms.copy()
    atoms.calc = calculator(symmetry=False, precision="double", **keywords)
    return model_and_state(atoms)


def flat(model: Model, values: Real, spins: tuple[float, float] = (1, 1)) -> Real:
    """The potential with these values on the grid, times a factor for each spin."""
    smooth = np.outer(spins[: model.basis.spin.channels], model.basis.grid.to_fourier(values))
    vector = model.layout.zeros()
    model.layout.split(vector).smooth[:] = smooth
    return vector


def along(model: Model, axis: int) -> Real:
    """The reduced coordinate of each point of the grid."""
    shape = model.basis.grid.shape
    return np.indices(shape)[axis] / shape[axis]


def wave(model: Model, axis: int, periods: int = 1, spins: tuple[float, float] = (1, 1)) -> Real:
    return flat(model, np.cos(2 * np.pi * periods * along(model, axis) + 0.4), spins)


def pushed_away(model: Model, state: State, change: Real) -> Real:
    """−χ₀ δV, by a central difference."""
    step = 1e-3
    lower, higher = (model.evaluate(state.v_in + sign * step * change, state, 1e-6, double=True) for sign in (-1, 1))
    return (lower.density - higher.density) / (2 * step)
