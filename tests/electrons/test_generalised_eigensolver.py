"""Hψ = εSψ as production solves it, against dense matrices. The S of nickel is far from 1."""

import numpy as np
import pytest
from ase.units import Hartree
from scipy.linalg import eigh
from scipy.special import eval_legendre

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Form
from ase_adaptive.electrons.solver import Guess
from tests.electrons.three_atoms import three_atoms

BLOCK = Block(0, 0)


def dense_overlap(model):
    """Between plane waves, with the sum over m done by Legendre polynomials."""
    sphere, structure = model.basis.spheres[0], model.structure
    q, matrix = np.sqrt(sphere.q2), np.eye(len(sphere), dtype=complex)
    cosines = sphere.vectors @ sphere.vectors.T / np.outer(q, q)
    for position, pseudo in zip(structure.positions, structure.pseudos, strict=True):
        augmentation, phases = pseudo.augmentation, np.exp(-2j * np.pi * sphere.miller @ position)
        degrees = np.array(augmentation.degrees)
        first = np.cumsum(2 * degrees + 1) - 2 * degrees - 1
        radial = np.array([p.form_factor(q) * q**p.l for p in augmentation.projectors]) * phases
        for l in set(degrees):
            rows, charges = radial[degrees == l], augmentation.overlap[np.ix_(*[first[degrees == l]] * 2)]
            angular = (2 * l + 1) / (4 * np.pi) * eval_legendre(l, cosines)
            matrix += rows.T @ charges @ rows.conj() * angular / structure.volume
    change = sphere.to_plane_waves(np.eye(len(sphere)))
    return change.conj() @ matrix @ change.T


@pytest.fixture(scope="module", params=Form, ids=lambda form: form.name)
def problem(request):
    with three_atoms("ONiO", request.param, pseudopotentials="gpaw", ecut=12 * Hartree) as (model, potential):
        sphere, team = model.basis.spheres[0], model.basis.team
        identity = np.eye(len(sphere), dtype=sphere.dtype(False))
        images, overlap = np.empty_like(identity), dense_overlap(model)
        model.solver(potential).hamiltonian(BLOCK, team).apply(identity, images)
        np.testing.assert_allclose(model.overlap.apply(sphere, identity, team).T, overlap, atol=1e-12)
        np.testing.assert_allclose(images, images.conj().T, atol=1e-11)
        assert np.linalg.eigvalsh(overlap)[-1] > 100
        yield model, potential, images.T, overlap, eigh(images.T, overlap, eigvals_only=True)


@pytest.mark.parametrize(("tolerance", "single"), [(1e-3, True), (1e-4, True), (3e-6, True), (1e-9, False)])
def test_occupied_bands_are_those_of_the_dense_matrices(problem, tolerance, single):
    model, potential, hamiltonian, overlap, exact = problem
    full = round(model.filling.electrons / 2)
    bands, _ = model.solver(potential).occupied_bands(Guess(full + 4, {}), tolerance)
    assert model.basis.single and bands.single == single
    orbitals, values = bands.orbitals[BLOCK][:full].astype(complex), bands.eigenvalues[BLOCK][:full]
    rounding = 2e-6 if single else 1e-12
    # Their norm in S⁻¹ bounds the error of the energy. The plain one holds the orbitals' rounding, magnified by S.
    residuals = orbitals @ hamiltonian.T - values[:, None] * (orbitals @ overlap.T)
    residuals = np.sqrt(np.vecdot(residuals, np.linalg.solve(overlap, residuals.T).T).real)
    assert residuals.max() < 2 * tolerance
    assert np.linalg.norm(residuals) < 2 * np.linalg.norm(bands.residuals[BLOCK][:full])
    np.testing.assert_allclose(orbitals.conj() @ overlap @ orbitals.T, np.eye(full), atol=rounding)
    np.testing.assert_allclose(values, exact[:full], atol=tolerance**2 / (exact[full] - values[-1]) + rounding, rtol=0)
