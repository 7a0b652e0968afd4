import numpy as np
import pytest

from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.terms.ewald import Ewald
from tests.builders import SKEWED, grid_for, pseudos

FCC = (1 - np.eye(3)) / 2
BCC = (1 - 2 * np.eye(3)) / 2


def ewald(cell: Real, positions: list, symbols: str, ecut: float = 6.0) -> float:
    structure = Structure(cell, np.array(positions, float), pseudos(*symbols.split()))
    return Ewald(Sites(grid_for(cell, ecut), structure)).evaluate(None).energy


@pytest.mark.parametrize("ecut", [2.0, 15.0])
@pytest.mark.parametrize(("lattice", "constant"), [(np.eye(3), 0.880059), (FCC, 0.895874), (BCC, 0.895929)])
def test_madelung_constants_of_wigner_crystals(lattice: Real, constant: float, ecut: float) -> None:
    cell = 7.0 * lattice
    radius = (3 * abs(np.linalg.det(cell)) / (4 * np.pi)) ** (1 / 3)
    assert ewald(cell, [[0.1, 0.7, 0.3]], "Si", ecut) == pytest.approx(-constant * 4**2 / radius, rel=1e-6)


@pytest.mark.parametrize(
    ("lattice", "second", "constant"),
    [(FCC, 0.5, 1.747564594633), (np.eye(3), 0.5, 1.762674773071), (FCC, 0.25, 1.638055053389)],
    ids=["rock salt", "caesium chloride", "zinc blende"],
)
def test_madelung_constants_of_salts(lattice: Real, second: float, constant: float) -> None:
    """The energy is quadratic in the charges, which gives that of +1 and −1 from positive ones."""
    cell = 8.0 * lattice
    salt = 4 * ewald(cell, [[0, 0, 0]], "H") - ewald(cell, [[0, 0, 0], [second] * 3], "H H")
    images = (np.indices((3, 3, 3)).reshape(3, -1).T - 1 + second) @ cell
    assert salt == pytest.approx(-constant / np.linalg.norm(images, axis=1).min(), rel=1e-11)


def test_energy_depends_on_neither_the_grid_nor_the_choice_of_cell() -> None:
    positions = np.array([[0.1, 0.2, 0.3], [0.7, 0.4, 0.9]])
    oblique = np.array([[1, 0, 0], [3, 1, 0], [-2, 2, -1]])
    expected = ewald(SKEWED, positions, "Si O")
    assert ewald(SKEWED, positions + np.array([[3], [-2]]), "Si O", 20.0) == pytest.approx(expected, abs=1e-11)
    assert ewald(oblique @ SKEWED, positions @ np.linalg.inv(oblique), "Si O") == pytest.approx(expected, abs=1e-11)
