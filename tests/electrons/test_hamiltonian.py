"""The Hamiltonian against a dense matrix, and the eigensolver against that matrix's eigenvalues."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.special import eval_legendre

from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Form
from ase_adaptive.crystal.kpoints import listed
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import no_symmetry
from ase_adaptive.electrons import search_space
from ase_adaptive.electrons.eigensolver import davidson
from ase_adaptive.electrons.occupations import Filling
from ase_adaptive.electrons.solver import BandSolver
from ase_adaptive.errors import NumericalFailure
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Array, Complex
from ase_adaptive.runtime.threads import Team
from ase_adaptive.xc import get_functional
from tests.builders import SKEWED, basis_for, grid_for, pseudos, random_array, random_orbitals

ECUT = 6.0
BLOCK = Block(0, 0)
BANDS = 8


@dataclass
class Problem:
    solver: BandSolver
    dense: Complex  # in the sphere's own form


def dense_hamiltonian(model: Model, potential: Complex) -> Complex:
    """Between plane waves, with the sum over m done by Legendre polynomials."""
    grid, sphere, structure = model.basis.grid, model.basis.spheres[0], model.structure
    table = np.zeros((41, 41, 41), complex)
    table[*grid.miller.T], table[*-grid.miller.T] = potential / grid.scale, potential.conj() / grid.scale
    differences, q = sphere.miller[:, None] - sphere.miller, np.sqrt(sphere.q2)
    matrix = np.diag(sphere.q2 / 2) + table[*differences.transpose(2, 0, 1)]
    cosines = sphere.vectors @ sphere.vectors.T / np.outer(q, q)
    for position, pseudo in zip(structure.positions, structure.pseudos, strict=True):
        for channel in pseudo.channels:
            radial = np.array([projector.form_factor(q) * q**channel.l for projector in channel.projectors])
            angular = (2 * channel.l + 1) / (4 * np.pi) * eval_legendre(channel.l, cosines)
            phases = np.exp(-2j * np.pi * differences @ position)
            matrix += radial.T @ channel.coupling @ radial * angular * phases / structure.volume
    change = sphere.to_plane_waves(np.eye(len(sphere)))
    return change.conj() @ matrix @ change.T


@pytest.fixture(params=Form)
def problem(request: pytest.FixtureRequest, team: Team) -> Problem:
    centre, arm = np.array([0.5, 0.0, 0.5]), np.array([0.31, 0.24, -0.28])
    structure = Structure(SKEWED, np.array([centre + arm, centre, centre - arm]), pseudos("Si", "Ba", "Si"))
    k = np.array([[0.5, 0, -0.5] if request.param is Form.TIME_REVERSAL else [0.21, -0.13, 0.37]])
    grid = grid_for(SKEWED, ECUT)
    basis = basis_for(grid, ECUT, listed(k), 1, centre if request.param is Form.INVERSION else None, team)
    assert basis.spheres[0].form is request.param
    model = Model(Sites(grid, structure), no_symmetry(structure), basis, Filling(18, None), get_functional("LDA"))
    potential = model.atomic_potential(np.zeros(3))
    return Problem(model.solver(potential), dense_hamiltonian(model, model.layout.split(potential).smooth[0]))


@pytest.mark.parametrize("single", [False, True])
def test_hamiltonian_matches_the_dense_matrix(problem: Problem, team: Team, single: bool) -> None:
    sphere = problem.solver.basis.spheres[0]
    rows = random_array(np.random.default_rng(0), (5, len(sphere)), sphere.dtype(single))
    out, expected = np.empty_like(rows), rows @ problem.dense.T
    problem.solver.hamiltonian(BLOCK, team).apply(rows, out)
    assert abs(out - expected).max() < (2e-6 if single else 1e-13) * abs(expected).max()


@pytest.mark.parametrize(("single", "tolerance"), [(False, 1e-8), (True, 1e-4)])
def test_davidson_matches_eigh(problem: Problem, team: Team, single: bool, tolerance: float) -> None:
    sphere = problem.solver.basis.spheres[0]
    guess = random_orbitals(np.random.default_rng(1), sphere, BANDS + 2).astype(sphere.dtype(single))
    before = guess.copy()
    tolerances = np.repeat([tolerance, 1e-2], [BANDS, 2])  # the last wanted band needs spare ones above it
    pairs = davidson(problem.solver.hamiltonian(BLOCK, team), guess, tolerances, team)
    residuals = np.linalg.norm(pairs.vectors @ problem.dense.T - pairs.values[:, None] * pairs.vectors, axis=1)
    rounding = 1e-5 if single else 1e-12
    exact = np.linalg.eigvalsh(problem.dense)
    np.testing.assert_allclose(pairs.values[:BANDS], exact[:BANDS], atol=rounding, rtol=0)
    np.testing.assert_allclose(pairs.vectors.conj() @ pairs.vectors.T, np.eye(BANDS + 2), atol=rounding)
    assert (np.maximum(residuals, pairs.residuals) < 2 * tolerances).all()
    assert np.array_equal(guess, before)


def spoilt(rows: Array, fault: str) -> Array:
    return {"zeros": 0 * rows, "repeated": rows[[0] * len(rows)], "not finite": np.nan * rows}[fault]


@pytest.mark.parametrize("fault", ["zeros", "repeated", "not finite"])
def test_solver_recovers_from_a_breakdown(problem: Problem, team: Team, fault: str) -> None:
    solver, tolerances = problem.solver, np.full((1, 1, BANDS), 1e-6)
    guess = spoilt(random_orbitals(np.random.default_rng(2), solver.basis.spheres[0], BANDS), fault)
    with pytest.raises(NumericalFailure):
        davidson(solver.hamiltonian(BLOCK, team), guess, tolerances[BLOCK], team)
    values = solver.solve([BLOCK], {BLOCK: guess}, tolerances, False)[BLOCK].values
    np.testing.assert_allclose(values, np.linalg.eigvalsh(problem.dense)[:BANDS], atol=1e-9, rtol=0)


def test_half_of_all_the_states_can_be_found(problem: Problem) -> None:
    """The search space then runs out of new directions."""
    count = len(problem.dense) // 2
    solver = replace(problem.solver, filling=Filling(2 * count, None))
    values = solver.solve([BLOCK], {}, np.full((1, 1, count), 1e-6), False)[BLOCK].values
    np.testing.assert_allclose(values, np.linalg.eigvalsh(problem.dense)[:count], atol=1e-8, rtol=0)


def test_the_search_space_has_no_more_directions_than_the_basis(problem: Problem, team: Team, monkeypatch) -> None:
    """With so low a floor, rounding passes for new directions, as it does by chance once errors have added up."""
    monkeypatch.setattr(search_space, "INDEPENDENCE", 1e-6)
    sphere, width = problem.solver.basis.spheres[0], len(problem.dense)
    rows = random_array(np.random.default_rng(3), (width + 10, width), sphere.dtype(single=False))
    storage = np.empty((len(rows), 2, width), rows.dtype)
    space = search_space.SearchSpace(problem.solver.hamiltonian(BLOCK, team), rows, storage, team)
    np.testing.assert_allclose(space.ritz_pairs()[0], np.linalg.eigvalsh(problem.dense), atol=1e-8, rtol=0)
