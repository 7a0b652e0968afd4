"""τ and its operator against their definitions, which use the three components of the gradient."""

from dataclasses import replace

import numpy as np
import pytest

from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.basis.stars import Stars
from ase_adaptive.basis.tau_potential import TauPotential
from ase_adaptive.crystal.kpoints import listed
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import no_symmetry
from ase_adaptive.numerics.harmonics import solid_harmonics
from ase_adaptive.numerics.radial import resample
from ase_adaptive.numerics.spherical_quadrature import lebedev_rule
from ase_adaptive.pseudo.atom_tau import atom_tau
from ase_adaptive.pseudo.cutoff import kinetic_energy
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.one_centre_xc import ANGULAR_DEGREES, OneCentreXC
from ase_adaptive.terms.tau import KineticEnergyDensity
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.at_points import TAU
from tests.builders import SKEWED, basis_for, grid_for, pseudos, random_bands

ECUT = 4.0


def gradient_on_grid(grid, sphere, rows):
    """Shape (3, band, *grid), without the Bloch phase."""
    box = np.zeros((3, len(rows), *grid.shape), complex)
    box[(..., *sphere.miller.T)] = 1j * sphere.vectors.T[:, None] * sphere.to_plane_waves(rows)
    return np.fft.ifftn(box, axes=(2, 3, 4), norm="forward") / np.sqrt(grid.volume)


@pytest.mark.parametrize("k", [(0.21, -0.13, 0.37), (0.5, 0, 0)], ids=["complex", "real"])
def test_tau_and_its_operator_on_both_grids(k):
    grid, generator, team = grid_for(SKEWED, ECUT), np.random.default_rng(0), Team()
    basis = basis_for(grid, ECUT, listed(np.array([k], float)))
    bands, structure = random_bands(generator, basis, 19), Structure(SKEWED, np.zeros((1, 3)), pseudos("H"))
    sphere, rows = basis.spheres[0], bands.orbitals[0, 0]
    gradient = gradient_on_grid(grid, sphere, rows)
    component = KineticEnergyDensity(Sites(grid, structure), Stars(grid, no_symmetry(structure)))
    tau = np.einsum("n,an...->...", bands.weights[0, 0], abs(gradient) ** 2) / 2
    np.testing.assert_allclose(grid.to_real(component.of_bands(bands).view(complex)[0]), tau, atol=1e-13)

    v = grid.to_fourier(generator.normal(size=grid.shape))
    expected = np.einsum("amxyz,anxyz->mn", gradient.conj() * grid.to_real(v), gradient) * grid.volume / tau.size / 2
    for coarse, share in (False, 1e-12), (True, 2e-3):
        out = np.empty_like(rows)
        TauPotential(basis.transforms, grid, 0 * v, v, team, None, coarse).apply(sphere, rows, out, team.scratch)
        np.testing.assert_allclose(rows.conj() @ out.T, expected, atol=share * abs(expected).max())


def test_tau_in_a_sphere_is_that_of_the_partial_waves():
    """Of one orbital that mixes s, p and d, by finite differences in space."""
    augmentation = pseudos("Si", source="gpaw")[0].augmentation
    waves, amplitudes = augmentation.waves, np.random.default_rng(0).normal(size=len(augmentation.overlap))
    rule = OneCentreXC.fitted(augmentation, waves, get_functional("r2SCAN"))
    found = rule._at_points(augmentation.packed(np.outer(amplitudes, amplitudes))[None, None], False)[0, TAU, 0]
    points = (lebedev_rule(ANGULAR_DEGREES[1])[0][:, None] * rule.r[: len(rule.r) // 2, None]).reshape(-1, 3)

    def orbital(radial, places):
        r = np.linalg.norm(places, axis=1)
        values = resample(waves.r, radial / waves.r, r)
        shells = [
            f * solid_harmonics(l, places / r[:, None]) for f, l in zip(values, augmentation.degrees, strict=True)
        ]
        return amplitudes @ np.vstack(shells)

    for radial, part in zip((waves.all_electron, waves.smooth), np.split(found, 2, axis=1), strict=True):
        slopes = [(orbital(radial, points + h) - orbital(radial, points - h)) / 2e-7 for h in 1e-7 * np.eye(3)]
        np.testing.assert_allclose(part[:, 4:], np.square(slopes).sum(axis=0).reshape(part.shape)[:, 4:] / 2, rtol=5e-3)


@pytest.mark.parametrize("source", ["gth", "gpaw"])
def test_a_free_atoms_tau_holds_its_kinetic_energy(source):
    (pseudo,) = pseudos("Si", source=source)
    assert atom_tau(pseudo).total.form_factor(np.zeros(1)) == pytest.approx(kinetic_energy(pseudo.atom.orbitals), 1e-3)
    unpaired = tuple(replace(o, occupation=1) for o in pseudo.atom.orbitals if o.label == "3p")
    assert atom_tau(pseudo).spin.form_factor(np.zeros(1)) == pytest.approx(kinetic_energy(unpaired), 1e-3)
