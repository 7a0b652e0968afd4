import numpy as np
import pytest

from ase_adaptive.basis.atomic_fields import ATOMS_AT_ONCE, AtomicField, Gaussian, Sites
from ase_adaptive.basis.atomic_functions import AtomicFunctions
from ase_adaptive.basis.sphere import Form, Sphere
from ase_adaptive.crystal.structure import Structure, reciprocal_cell
from ase_adaptive.numerics.harmonics import solid_harmonics
from ase_adaptive.runtime.threads import Team
from tests.builders import SKEWED, grid_for, pseudos, random_array

POINTS = np.random.default_rng(0).random((7, 3))


@pytest.mark.parametrize("shape", [None, (8, 9, 10)], ids=["default", "aliasing"])
def test_fields_are_scaled_so_that_integrals_are_dot_products(shape: tuple[int, ...] | None) -> None:
    grid = grid_for(SKEWED, 4.0, shape)
    a, b = (grid.to_fourier(random_array(np.random.default_rng(seed), grid.shape)) for seed in (0, 1))
    np.testing.assert_allclose(grid.to_fourier(grid.to_real(a)), a, atol=1e-14)
    assert grid.integrate(a, b) == pytest.approx((grid.to_real(a) * grid.to_real(b)).mean() * grid.volume)
    assert grid.total(a) == pytest.approx(grid.to_real(a).mean() * grid.volume)


@pytest.mark.parametrize("k", [[0, 0, 0], [-0.5, 0.5, 0], [1.3, -0.8, 0.49]])
def test_sphere_holds_every_wave_vector_under_the_cutoff(k: list[float]) -> None:
    cell = np.array([[1, 0, 0], [2, 1, 0], [0, -1, 1]]) @ SKEWED
    vectors = (np.indices((41, 41, 41)).reshape(3, -1).T - 20 + np.array(k)) @ reciprocal_cell(cell)
    energies = np.sort((vectors**2).sum(axis=1))
    np.testing.assert_allclose(np.sort(Sphere.around(np.array(k, float), cell, 4.0).q2), energies[energies <= 8.0])


def test_real_forms_are_the_bases_that_they_claim_to_be() -> None:
    centre = np.array([0.1, 0.25, -0.3])
    for sphere in Sphere.around(np.array([0.5, 0, -0.5]), SKEWED, 2.0), Sphere.around(POINTS[0], SKEWED, 2.0, centre):
        rows = random_array(np.random.default_rng(1), (2, len(sphere)))
        angles = 2 * np.pi * (sphere.miller + sphere.k) @ POINTS.T
        if sphere.form is Form.TIME_REVERSAL:
            basis = np.cos(angles) + np.sin(angles)
        else:
            basis = np.exp(1j * angles - 2j * np.pi * (sphere.miller @ centre)[:, None])
        np.testing.assert_allclose(sphere.to_plane_waves(rows) @ np.exp(1j * angles), rows @ basis, atol=1e-12)
        np.testing.assert_allclose(sphere.from_plane_waves(sphere.to_plane_waves(rows)), rows, atol=1e-14)


@pytest.fixture
def crowd() -> Structure:
    """More atoms than go into one product."""
    count = ATOMS_AT_ONCE + 5
    return Structure(SKEWED, np.random.default_rng(2).random((count + 2, 3)), pseudos("O", *["Ba"] * count, "O"))


def test_atomic_fields_match_the_plain_sum(crowd: Structure) -> None:
    grid, generator = grid_for(SKEWED, 2.0), np.random.default_rng(3)
    weights, other = generator.random(len(crowd)), random_array(generator, (len(grid),), complex)
    field = AtomicField(Sites(grid, crowd), lambda pseudo: Gaussian(pseudo.valence, 0.5), weights)
    each = np.exp(-2j * np.pi * crowd.positions @ grid.miller.T - grid.g2 / 8) * grid.scale / grid.volume
    each *= (weights * crowd.charges)[:, None]
    np.testing.assert_allclose(field.field, each.sum(axis=0), atol=1e-12)
    np.testing.assert_allclose(field.overlaps(other), (each @ other.conj()).real, atol=1e-12)
    np.testing.assert_allclose(field.gradients(other), (each * other.conj()).imag @ grid.g_vectors.T, atol=1e-12)


def test_atomic_functions_match_the_plain_formula(crowd: Structure, team: Team) -> None:
    radials = {pseudo: [channel.projectors[0] for channel in pseudo.channels] for pseudo in crowd.species}
    functions, sphere = AtomicFunctions(crowd, radials), Sphere.around(POINTS[1], SKEWED, 2.0)
    assert len(functions.groups) > 2
    expected = np.array(
        [
            radials[crowd.pseudos[atom]][number].form_factor(np.sqrt(sphere.q2))
            * (-1j) ** l
            * solid_harmonics(l, sphere.vectors)[m]
            * np.exp(-2j * np.pi * sphere.miller @ crowd.positions[atom])
            for atom, number, l, m in functions.labels
        ]
    ) / np.sqrt(crowd.volume)
    orbitals = random_array(np.random.default_rng(4), (3, len(sphere)), complex)
    np.testing.assert_allclose(functions.rows(sphere, np.dtype(complex), team), expected, atol=1e-13)
    np.testing.assert_allclose(functions.project(sphere, orbitals, team), expected.conj() @ orbitals.T, atol=1e-12)
