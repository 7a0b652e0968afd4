"""What must not change when moments, or moments and crystal, turn."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from scipy.spatial.transform import Rotation

from tests.calculations import WHOLE_CALCULATIONS
from tests.comparisons import Result, assert_same, attached, calculate, result_of, rotated
from tests.spinor_systems import HUBBARD, TRIANGLE, triplet, with_moments

pytestmark = WHOLE_CALCULATIONS
TURN = Rotation.from_rotvec([0.3, 0.9, -0.5]).as_matrix()
# The angular rule in a PAW sphere has only the symmetry of a cube.
TURN_OF_A_CUBE = np.array([[0.0, 0, -1], [1, 0, 0], [0, -1, 0]])
SKEWED = np.array([[3.0, 0.2, 0], [0, 3.2, 0.3], [0.1, 0, 3.4]])


def with_turned_moments(result: Result, rotation: np.ndarray) -> Result:
    return replace(result, magmoms=result.magmoms @ rotation.T)


@pytest.mark.parametrize(
    ("kinds", "keywords"),
    [
        (["O gpaw", "H gth"], {"xc": "PBE", "hubbard": {"O": {"2p": 3.0}}}),
        (["O upf", "H ultrasoft"], {"xc": "PBE", "kpts": (1, 1, 1)}),
    ],
    ids=["PAW-XML, GTH and U", "PAW in UPF and ultrasoft"],
)
def test_parallel_moments_along_any_axis_give_the_collinear_result(kinds, keywords, augmented_source):
    atoms = Atoms("OH", [(0, 0, 0), (0.5, 0.6, 0.7)], cell=SKEWED, pbc=True, magmoms=(1, 0))
    sources = {kind.split()[0]: augmented_source(kind) for kind in kinds}
    keywords = {"pseudopotentials": sources, "ecut": 100, "kpts": (2, 1, 1), "smearing": ("gaussian", 0.2)} | keywords
    collinear = calculate(atoms, **keywords)
    found = calculate(with_moments(atoms, np.outer([1, 0], TURN[0])), **keywords)
    assert_same(found, replace(collinear, magmoms=np.outer(collinear.magmoms, TURN[0])))
    assert collinear.magmoms[0] > 0.9


def test_without_coupling_a_frustrated_order_turns_freely():
    """Three hydrogen atoms with 120° between their moments."""
    positions = [(0.28, 0, 0), (0, 0.28, 0), (0.72, 0.72, 0)]
    atoms = Atoms("H3", scaled_positions=positions, cell=(4.4, 4.4, 2.8, 90, 90, 120), pbc=True, magmoms=TRIANGLE)
    keywords = {"xc": "PBE", "ecut": 70, "kpts": (1, 1, 1), "smearing": ("gaussian", 0.1)}
    first, second = calculate(atoms, **keywords), calculate(with_moments(atoms, TRIANGLE @ TURN.T), **keywords)
    assert_same(second, with_turned_moments(first, TURN))
    assert np.linalg.norm(np.cross(*first.magmoms[:2])) > 0.1


@pytest.mark.parametrize("paw", [False, True], ids=["fully relativistic", "PAW"])
def test_with_coupling_crystal_and_moments_turn_together(paw, relativistic):
    keywords = {"spinorbit": True, "hubbard": HUBBARD, "pseudopotentials": "gpaw" if paw else relativistic}
    keywords["xc"] = "LDA" if paw else "PBE"
    atoms, turn = triplet(**keywords), TURN_OF_A_CUBE if paw else TURN
    turned = triplet(atoms.get_initial_magnetic_moments() @ turn.T, **keywords)
    turned.set_cell(rotated(atoms, turn).cell, scale_atoms=True)
    expected = result_of(atoms)
    assert_same(result_of(turned), with_turned_moments(expected.rotated(turn), turn))


@pytest.mark.parametrize("paw", [False, True], ids=["fully relativistic", "PAW"])
def test_kramers_pairs_are_degenerate(paw, relativistic):
    """At every k with a centre of inversion. Without one, only where −k is k."""
    keywords = {"spinorbit": True, "pseudopotentials": "gpaw" if paw else relativistic, "ecut": 70, "kpts": (1, 1, 1)}

    def splittings(atoms, **more):
        atoms = attached(atoms, **keywords, **more, convergence={"energy": 1e-5})
        atoms.get_potential_energy()
        bands = atoms.calc.fixed_density(kpts=[(0.5, 0, 0), (0.1, 0.2, 0.35)])
        return [np.ptp(bands.get_eigenvalues(k)[:8].reshape(-1, 2), axis=1).max() for k in (0, 1)]

    assert max(splittings(bulk("Si"))) < 1e-6
    invariant, general = splittings(bulk("SiP", "zincblende", 5.2), charge=1, hubbard=HUBBARD)
    assert invariant < 1e-6 and general > 1e-4
