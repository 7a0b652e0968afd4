"""Rotations of a shell, against Wigner's matrices and against a free atom, which is the same in any orientation."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from ase_adaptive.numerics.harmonics import rotation_matrix
from ase_adaptive.scf.algorithms.moves import straight_move
from ase_adaptive.scf.algorithms.newton import Proposal
from ase_adaptive.scf.orientation.arcs import Arcs, rotation_and_mean
from ase_adaptive.scf.orientation.multipoles import Multipoles, generators
from ase_adaptive.scf.orientation.shapes import Shapes, fitted_rotation, has_orientation
from ase_adaptive.scf.problem import KohnShamProblem, ResponseHistory
from ase_adaptive.scf.response.atom_shells import responding_shells
from tests.calculations import WHOLE_CALCULATIONS, calculator
from tests.scf.systems import hard_case, model_and_state, solved

pytestmark = WHOLE_CALCULATIONS

TURN = np.array([0.15, -0.2, 0.1])
ORBITAL = np.array([1.0, -2.0, 0.5, 1.5, 0.3]) / np.sqrt(7.59)


def problem_of(model):
    return KohnShamProblem(model, ResponseHistory(), 1e-3, 0.0, careful=False)


def density_of(problem, orbital):
    """Of one electron in the d shell of the first atom."""
    shells, layout = problem.shells, problem.space.layout
    number = [shell.radial.l for shell in responding_shells(problem.model.structure.pseudos[0])].index(2)
    matrices, density = np.zeros((2, len(shells.rows))), layout.zeros()
    matrices[1, shells.entries(0, number)] = np.outer(orbital, orbital).ravel()
    shells.add_density(matrices, layout.split(density))
    return density


def turned(orbital, turn):
    return rotation_matrix(2, Rotation.from_rotvec(turn).as_matrix()) @ orbital


@pytest.fixture(scope="module")
def oxide():
    return problem_of(solved("PAW")[0])


def test_mean_is_that_of_the_rotations_on_the_way() -> None:
    points, weights = np.polynomial.legendre.leggauss(8)
    on_the_way = [rotation_and_mean((1 + x) / 2 * TURN)[0] for x in points]
    assert_allclose(rotation_and_mean(TURN)[1], np.tensordot(weights / 2, on_the_way, 1), atol=1e-10)


def test_turned_density_is_that_of_the_turned_orbital(oxide) -> None:
    before, after = density_of(oxide, ORBITAL), density_of(oxide, turned(ORBITAL, TURN))
    ours = Multipoles(oxide.space).transformed(before, {0: rotation_and_mean(TURN)[0]})
    parts = oxide.space.layout.slices
    # The cut of the coarse grid spreads some of the augmentation charge beyond the sphere that turns.
    for part, share in (parts["augmentation"], 1e-8), (parts["density"], 0.2):
        assert np.linalg.norm((ours - after)[part]) < share * np.linalg.norm((before - after)[part])


def test_rotations_of_neighbours_keep_all_products(oxide) -> None:
    vectors = np.random.default_rng(0).normal(size=(3, len(oxide.resolved)))
    matrices = {0: rotation_and_mean(TURN)[0], 1: rotation_and_mean(-3 * TURN[::-1])[0]}
    ours = Multipoles(oxide.space).transformed(vectors, matrices)
    assert np.linalg.norm(ours - vectors) > 10
    assert_allclose(ours @ ours.T, vectors @ vectors.T, atol=1e-2)


def test_small_rotation_is_read_from_the_change_of_the_density(oxide) -> None:
    shapes, before = Shapes(oxide.space, oxide.shells), density_of(oxide, ORBITAL)
    shape, change = shapes.of(before), shapes.of(density_of(oxide, turned(ORBITAL, 0.01 * TURN)) - before)
    assert list(shape) == [0], "oxygen has no d shell"
    assert np.linalg.norm(shape[0]) == pytest.approx(np.sqrt(1 - 1 / 5), rel=0.02)
    assert has_orientation(shape[0]) and not has_orientation(0.2 * shape[0])
    assert_allclose(fitted_rotation(shape[0], change[0]), 0.01 * TURN, rtol=0.1)
    assert abs(fitted_rotation(shape[0], 0.1 * shape[0])).max() < 1e-12


def test_free_atom_follows_an_arc_and_not_its_tangent() -> None:
    """Its potential, turned, gives its density, turned. So along the arc the response stays linear."""
    atom = Atoms("Ti", cell=(5.5, 5.5, 5.5), magmoms=[2], pbc=True)
    keywords = {"pseudopotentials": "gpaw", "ecut": 200, "kpts": (1, 1, 1), "smearing": ("gaussian", 0.05)}
    atom.calc = calculator(hubbard={"Ti": 4}, symmetry=False, convergence={"energy": 1e-3}, **keywords)
    model, state = model_and_state(atom)
    problem = problem_of(model)
    multipoles, resolved = Multipoles(problem.space), problem.resolved
    infinitesimal = {0: np.eye(27) + np.tensordot(TURN, generators(), 1)}
    change = np.zeros_like(state.v_in)
    change[resolved], density = (
        multipoles.transformed(v[resolved], infinitesimal) - v[resolved] for v in (state.v_in, state.density)
    )
    step = Proposal(change, 0.1, 0.0, 1.0, density, is_held_back=False)
    straight, curved = straight_move(problem, state, step, 1e-7), Arcs(problem).move(state, step, 1e-7)
    misses = [
        np.linalg.norm((m.straightened.density - state.density)[resolved] - density) / np.linalg.norm(density)
        for m in (straight, curved)
    ]
    assert misses[0] > 0.25 and misses[1] < 0.06
    assert Arcs(problem).move(state, replace(step, soft_density=None), 1e-3).transport is None


def test_f_shell_that_must_turn_far_converges() -> None:
    """With straight steps it takes over 100."""
    atoms, keywords = hard_case("turning_f_shell")
    atoms.calc = calculator(**keywords, maxiter=60)
    atoms.get_forces()
    energies = [step.free_energy for step in atoms.calc.scf_history]
    assert energies[-1] < min(energies[:13]) - 0.01, "the case no longer has a long way to turn"
