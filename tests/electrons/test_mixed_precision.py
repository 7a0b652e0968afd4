"""The eigensolver as production runs it, with single-precision corrections on a coarse grid, against a dense one."""

import numpy as np
import pytest
from ase.units import Hartree

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Form
from ase_adaptive.electrons.hamiltonian import Hamiltonian
from ase_adaptive.electrons.solver import Guess
from tests.electrons.test_hamiltonian import dense_hamiltonian
from tests.electrons.three_atoms import three_atoms

BLOCK = Block(0, 0)


@pytest.fixture(scope="module", params=Form, ids=lambda form: form.name)
def problem(request):
    """The model at the default precision, a potential, and its dense Hamiltonian.

    The atoms are soft enough for this cutoff. With harder ones the eigensolver would give up the coarse grid.
    """
    with three_atoms("SiMgSi", request.param, xc="PBE", ecut=10 * Hartree) as (model, potential):
        yield model, potential, dense_hamiltonian(model, model.layout.split(potential).smooth[0])


@pytest.fixture
def coarse_calls(monkeypatch):
    """The number of corrections in each call of the coarse H."""
    calls, apply_coarse = [], Hamiltonian.apply_coarse

    def counting(self, rows, out):
        calls.append(len(rows))
        return apply_coarse(self, rows, out)

    monkeypatch.setattr(Hamiltonian, "apply_coarse", counting)
    return calls


@pytest.mark.parametrize(("tolerance", "single"), [(1e-3, True), (1e-4, True), (3e-6, True), (1e-9, False)])
def test_occupied_bands_are_those_of_the_dense_matrix(problem, coarse_calls, tolerance, single):
    model, potential, dense = problem
    bands, _ = model.solver(potential).occupied_bands(Guess(7, {}), tolerance)
    assert model.basis.single and bands.single == single
    assert len(coarse_calls) > 2  # a solver that gives up the coarse grid does so after one call
    full = round(model.filling.electrons / 2)
    orbitals, values = bands.orbitals[BLOCK][:full].astype(complex), bands.eigenvalues[BLOCK][:full]
    exact, vectors = np.linalg.eigh(dense)
    rounding = 2e-6 if single else 1e-12

    residuals = np.linalg.norm(orbitals @ dense.T - values[:, None] * orbitals, axis=1)
    assert residuals.max() < 2 * tolerance
    # The SCF's estimate of its error rests on the residuals that the solver reports.
    assert np.linalg.norm(residuals) < 2 * np.linalg.norm(bands.residuals[BLOCK][:full])
    np.testing.assert_allclose(orbitals.conj() @ orbitals.T, np.eye(full), atol=rounding)
    # The bound of Davis and Kahan on the part outside the exact subspace. The energy errs by its square.
    gap = exact[full] - values[-1]
    assert gap > 0
    assert np.linalg.norm(orbitals @ vectors[:, full:].conj()) < np.linalg.norm(residuals) / gap + rounding
    np.testing.assert_allclose(values, exact[:full], atol=tolerance**2 / gap + rounding, rtol=0)
