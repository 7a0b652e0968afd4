"""Isolation and the dipole layer, on point ions with Gaussian clouds of electrons, whose energy has a closed form."""

import numpy as np
import pytest
from scipy.special import erf

from ase_adaptive.basis.atomic_fields import AtomicField, Gaussian, Sites
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.terms.base import Term
from ase_adaptive.terms.dipole_layer import DipoleLayer
from ase_adaptive.terms.ewald import Ewald
from ase_adaptive.terms.hartree import Hartree
from ase_adaptive.terms.isolation import Isolation
from ase_adaptive.terms.local_pseudo import LocalPseudo
from tests.builders import grid_for, pseudos

WIDTH = 0.8
IONS = pseudos("H", "O")
OFFSETS = np.array([[0.7, -0.4, 1.1], [-0.5, 0.3, -0.9]])
BOXES = {"cubic": 16 * np.eye(3), "skewed": np.array([[17.0, 0, 1], [4, 16, 0], [-2, 3, 18]])}


def clouds(cell: Real, centre: Real, electrons: list[float]) -> tuple[Sites, Fields]:
    sites = Sites(grid_for(cell, 6.0), Structure(cell, centre + OFFSETS @ np.linalg.inv(cell), IONS))
    field = AtomicField(sites, lambda _: Gaussian(1.0, WIDTH), np.array(electrons)).field
    return sites, Fields(field[None])


def electrostatic_terms(sites: Sites, *corrections: Term) -> list[Term]:
    return [Hartree(sites.grid), LocalPseudo(sites), Ewald(sites), *corrections]


def energy_in_open_space(electrons: list[float]) -> float:
    def gaussians(distance: float, variance: float) -> float:
        return erf(max(distance, 1e-9) / np.sqrt(2 * variance)) / max(distance, 1e-9)

    q, step = np.linspace(0, 12, 2001, retstep=True)
    energy = 0.0
    for a, b in np.ndindex(2, 2):
        r, ion = np.linalg.norm(OFFSETS[a] - OFFSETS[b]), IONS[b]
        energy += electrons[a] * electrons[b] * gaussians(r, 2 * WIDTH**2) / 2
        energy += IONS[a].valence * ion.valence / r / 2 if a != b else 0
        short = q**2 * ion.local.form_factor(q) * np.exp(-((q * WIDTH) ** 2) / 2) * np.sinc(q * r / np.pi)
        energy += electrons[a] * short.sum() * step / (2 * np.pi**2)
        energy -= electrons[a] * ion.valence * gaussians(r, WIDTH**2 + ion.local_width**2)
    return energy


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("centre", [[0.5, 0.5, 0.5], [0.03, 0.71, -0.2]], ids=["centred", "across the boundary"])
@pytest.mark.parametrize("electrons", [[0.4, 6.6], [0.5, 5.5], [2.0, 7.0]], ids=["neutral", "cation", "anion"])
def test_isolation_gives_the_energy_in_open_space(box: str, centre: list[float], electrons: list[float]) -> None:
    sites, density = clouds(BOXES[box], np.array(centre), electrons)
    isolation = Isolation(sites, (np.array(centre) + 0.5) % 1)
    energy = sum(term.evaluate(density).energy for term in electrostatic_terms(sites, isolation))
    assert energy == pytest.approx(energy_in_open_space(electrons), abs=2e-6)
    assert abs(isolation.evaluate(density).energy) > 5e-4


def slab(height: float, centre: float) -> tuple[Sites, Fields, DipoleLayer]:
    cell = np.array([[5.0, 0, 0], [1.5, 4.5, 0], [2.0, -1.0, height]])
    sites, density = clouds(cell, np.array([0.2, 0.4, centre]), [0.4, 6.6])
    return sites, density, DipoleLayer(sites, 2, (centre + 0.5) % 1)


def test_dipole_layer_makes_the_energy_independent_of_the_vacuum() -> None:
    def energies(height: float, centre: float) -> tuple[float, float]:
        sites, density, layer = slab(height, centre)
        total = sum(term.evaluate(density).energy for term in electrostatic_terms(sites, layer))
        return total, layer.evaluate(density).energy

    (near, correction), (far, _) = energies(22.0, 0.5), energies(35.0, 0.07)
    assert near == pytest.approx(far, abs=1e-7)
    assert correction == pytest.approx(2 * np.pi * (0.6 * 2.0) ** 2 / (22.5 * 22.0), rel=1e-7)


def test_dipole_layer_leaves_no_field_in_the_vacuum() -> None:
    sites, density, layer = slab(40.0, 0.5)
    # The short-ranged part of the pseudopotential rings on so coarse a grid: take smooth ions instead.
    ions = AtomicField(sites, lambda pseudo: Gaussian(pseudo.valence, WIDTH)).field
    potential = sites.grid.coulomb * (density.total - ions) + layer.evaluate(density).potential
    profile = sites.grid.to_real(potential).mean(axis=(0, 1))
    heights = np.arange(len(profile)) / len(profile)
    below, above = (profile[abs(heights - middle) < 0.08] for middle in (0.22, 0.78))
    assert max(np.ptp(below), np.ptp(above)) < 1e-6
    assert below.mean() - above.mean() == pytest.approx(4 * np.pi * 0.6 * 2.0 / 22.5, rel=1e-6)


def test_a_mirror_image_has_the_same_isolation_energy_even_with_charge_on_the_cut() -> None:
    cell, energies = 7 * np.eye(3), []
    for sign in 1, -1:
        sites = Sites(grid_for(cell, 6.0), Structure(cell, 0.5 + sign * OFFSETS / 7, IONS))
        field = AtomicField(sites, lambda _: Gaussian(1.0, WIDTH), np.array([0.6, 6.4])).field
        energies.append(Isolation(sites, np.zeros(3)).evaluate(Fields(field[None])).energy)
    assert energies[0] == pytest.approx(energies[1], abs=1e-12)
