"""Whole calculations that strain the occupations: gaps, odd smearings, spin, charge and the number of bands."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

from tests.comparisons import assert_same, attached, calculate, distorted, gamma_centred, result_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
ALUMINIUM = distorted(bulk("Al"))
SILICON = distorted(bulk("Si"))


def electrons_by_spin(atoms: Atoms) -> list[float]:
    calc = atoms.calc
    return [calc.get_pseudo_density(spin).mean() * atoms.get_volume() for spin in (0, 1)]


def salt_energy(**keywords: object) -> float:
    sources = {"Na": "GTH-PADE-q1", "Cl": "gth"}
    atoms = bulk("NaCl", "rocksalt", 5.6)
    return calculate(atoms, xc="LDA", pseudopotentials=sources, kpts=(1, 1, 1), **keywords).free_energy


@pytest.mark.parametrize("preconditioner", ["auto", "ldos", "kerker", "none"])
def test_wide_gap_with_a_tiny_smearing(preconditioner: str) -> None:
    whole = salt_energy(smearing=None)
    for name in "gaussian", "fermi-dirac", "marzari-vanderbilt", "methfessel-paxton":
        assert salt_energy(smearing=(name, 1e-3), preconditioner=preconditioner) == pytest.approx(whole, abs=1e-9)


@pytest.mark.parametrize("smearing", [("methfessel-paxton", 5.0, 3), ("fermi-dirac", 1.0)], ids=str)
def test_bands_are_added_until_a_wide_smearing_has_enough(smearing: tuple) -> None:
    """Methfessel-Paxton occupations pass through zero below bands that are not empty."""
    atoms = attached(ALUMINIUM, kpts=(2, 2, 1), smearing=smearing, ecut=200)
    at_first = atoms.calc.describe(atoms)["nbands"]
    assert_same(result_of(atoms), calculate(ALUMINIUM, kpts=(2, 2, 1), smearing=smearing, ecut=200, nbands=24))
    assert atoms.calc.get_number_of_bands() > at_first
    assert electrons_by_spin(atoms) == pytest.approx([1.5, 1.5], abs=1e-10)


def test_empty_bands_cost_no_steps() -> None:
    few, many = (attached(SILICON, kpts=(2, 1, 1), smearing=None, nbands=count) for count in (4, 16))
    assert_same(result_of(many), result_of(few))
    assert len(many.calc.scf_history) <= len(few.calc.scf_history) + 3


def test_iron_converges_with_ldos_and_a_narrow_cold_smearing() -> None:
    keywords = {"pseudopotentials": "GTH-PADE-q8", "xc": "LDA", "ecut": 500, "kpts": gamma_centred(4, 4, 4)}
    atoms = attached(bulk("Fe"), preconditioner="ldos", smearing=("marzari-vanderbilt", 0.03), **keywords)
    assert result_of(atoms).magmoms[0] > 1.5
    assert len(atoms.calc.scf_history) < 40


def test_spinpol_seeds_the_fully_polarised_hydrogen_atom() -> None:
    atoms = attached(Atoms("H", [(5, 5, 5)], cell=[10, 10, 10]), spinpol=True, ecut=120, convergence={})
    result = result_of(atoms)
    assert electrons_by_spin(atoms) == pytest.approx([1, 0], abs=1e-8)
    assert -13.6 < result.free_energy < -12.5


def test_fixed_moment_and_charge_set_the_electrons_of_each_spin() -> None:
    atoms = attached(SILICON, kpts=(2, 1, 1), charge=-0.4, fixmagmom=-1.0, convergence={})
    assert result_of(atoms).magmoms.sum() == pytest.approx(-1.0)
    assert electrons_by_spin(atoms) == pytest.approx([3.7, 4.7])


@pytest.mark.parametrize("keywords", [{"spinpol": True}, {"fixmagmom": 0}], ids=str)
def test_spin_without_a_moment_changes_nothing(keywords: dict) -> None:
    plain = {"kpts": (2, 2, 1), "hubbard": {"Si": {"3p": 1.0}}}
    assert_same(calculate(SILICON, **plain, **keywords), calculate(SILICON, **plain))


def test_fermi_level_is_the_slope_of_the_energy_in_the_charge() -> None:
    below, middle, above = (attached(ALUMINIUM, kpts=(2, 2, 1), charge=0.2 + step) for step in (-1e-3, 0, 1e-3))
    result_of(middle)
    slope = (result_of(below).free_energy - result_of(above).free_energy) / 2e-3
    assert slope == pytest.approx(middle.calc.get_fermi_level(), abs=1e-4)


def test_metal_with_whole_occupations_is_warned_about() -> None:
    atoms = attached(bulk("Si", "fcc", 3.9), kpts=gamma_centred(3, 3, 3), smearing=None, convergence={})
    with pytest.warns(UserWarning, match="no gap above them"):
        result_of(atoms)


def test_molecule_with_fractional_occupations_is_warned_about() -> None:
    keywords = {"xc": "LDA", "ecut": 80, "convergence": {}}
    with pytest.warns(UserWarning, match="fractional occupations"):
        calculate(Atoms("Si", cell=[7, 7, 7]), **keywords)
    assert np.isfinite(calculate(molecule("H2", vacuum=3.0), **keywords).free_energy)


def test_too_few_bands_are_warned_about_and_just_enough_are_not() -> None:
    triplet = Atoms("Si2", [(0, 0, 0), (0, 0, 2.2)], cell=(5, 5, 7), pbc=True, magmoms=[1, 1])
    assert calculate(triplet, nbands=5, kpts=(1, 1, 1)).magmoms.sum() == pytest.approx(2, abs=1e-3)
    calculate(bulk("Si"), nbands=4, kpts=gamma_centred(3, 3, 3))
    for atoms, keywords in (triplet, {"nbands": 4, "kpts": (1, 1, 1)}), (ALUMINIUM, {"nbands": 2, "kpts": (5, 5, 5)}):
        with pytest.raises(UserWarning, match="leaves out a band"):
            calculate(atoms, **keywords)


def test_a_result_whose_warning_is_an_error_is_never_served() -> None:
    atoms = attached(bulk("Al", cubic=True), smearing=None, kpts=(2, 2, 2), ecut=160)
    for _ in range(2):
        with pytest.raises(UserWarning, match="no gap"):
            atoms.get_potential_energy()
