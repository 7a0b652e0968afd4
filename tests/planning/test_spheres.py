"""Overlapping augmentation spheres, and the ghost states that they cause."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import CalculationFailed, CalculatorSetupError, PropertyNotPresent
from ase.collections import dcdft
from ase.neighborlist import neighbor_list

from ase_adaptive import AdaptiveDFT
from ase_adaptive.planning import spheres
from ase_adaptive.scf.driver import DAMPING_NEAR_A_GHOST
from ase_adaptive.scf.ghosts import heads_for_a_ghost
from ase_adaptive.warnings import OverlappingSpheresWarning
from tests.calculations import WHOLE_CALCULATIONS, calculator

pytestmark = WHOLE_CALCULATIONS
PAW = {"xc": "PBE", "pseudopotentials": "gpaw", "ecut": 450, "kpts": (1, 1, 1), "spinpol": False}


def dimer(formula, distance, **keywords):
    atoms = Atoms(formula, [(0, 0, 0), (0, 0, distance)], cell=[3.5, 3.5, 5], pbc=True)
    rough = {"smearing": ("gaussian", 0.3), "convergence": {"energy": 1e-3, "forces": 1}}
    atoms.calc = calculator(**PAW | rough | keywords)
    return atoms


def overlaps(atoms, **keywords):
    return [text for text in calculator(**PAW | keywords).describe(atoms)["warnings"] if "spheres overlap" in text]


def test_ordinary_bonds_get_no_warning():
    structures = [molecule(name, vacuum=3) for name in ("H2", "N2", "CO", "C2H2")] + [dcdft["Cr"].copy()]
    structures += [dimer("MoO", 1.67), dimer("VO", 1.58)]
    for atoms in structures:
        atoms.set_cell(atoms.cell * 0.9 ** (1 / 3), scale_atoms=True)
        assert not overlaps(atoms), atoms


def test_the_warning_names_the_pair_also_across_the_boundary():
    atoms = Atoms("HCr2", [(2, 2, 2), (0, 0, 0.2), (0, 0, 3.8)], cell=[5, 5, 5], pbc=True)
    (text,) = overlaps(atoms)
    assert "atom 1 (Cr" in text and "atom 2 (Cr" in text and "1.40 Å apart" in text
    assert not overlaps(atoms, pseudopotentials="gth")


def test_a_hopeless_overlap_is_refused_before_any_step():
    atoms = bulk("Cr", "sc", 1.2)
    atoms.calc = calculator(**PAW | {"ecut": 900})
    with pytest.raises(CalculatorSetupError, match=r"its own image are 1\.20 Å apart"):
        atoms.get_potential_energy()
    assert not atoms.calc.scf_history


def test_the_tightest_pair_is_that_of_ases_neighbour_list():
    generator = np.random.default_rng(0)
    for _ in range(10):
        cell = [[1, 0, 0], [3, 1, 0], [-2, 1, 1]] @ (2 * np.eye(3) + generator.uniform(-0.5, 0.5, (3, 3)))
        atoms = Atoms("H4", generator.uniform(-9, 9, (4, 3)), cell=cell, pbc=True)
        radii = generator.uniform(1, 2, 4)
        i, j, distances = neighbor_list("ijd", atoms, 3.0)
        assert spheres._tightest_pair(atoms, radii)[0] == pytest.approx((distances / (radii[i] + radii[j])).min())


def test_a_saved_result_opens_whatever_its_overlap(tmp_path, monkeypatch):
    atoms = dimer("H2", 0.74, ecut=200)
    energy = atoms.get_potential_energy()
    atoms.calc.write(tmp_path / "h2.npz")
    monkeypatch.setattr(spheres, "DOUBTFUL", 1.0)
    monkeypatch.setattr(spheres, "HOPELESS", 1.0)
    assert AdaptiveDFT(restart=tmp_path / "h2.npz", txt=None).get_atoms().get_potential_energy() == energy


def test_a_ghost_state_is_no_answer_and_does_not_spoil_the_next_geometry():
    """Left alone, Cr₂ at 1.5 Å converges 175 eV below its energy at 1.6 Å."""
    atoms = dimer("Cr2", 1.5)
    with pytest.warns(OverlappingSpheresWarning), pytest.raises(CalculationFailed, match="ghost state"):
        atoms.get_potential_energy()
    with pytest.raises(PropertyNotPresent):
        atoms.calc.get_fermi_level()
    atoms.positions[1, 2] = 1.7
    assert atoms.get_potential_energy() == pytest.approx(dimer("Cr2", 1.7).get_potential_energy(), abs=0.02)


def test_a_step_into_a_ghost_state_is_taken_back():
    """The first full step lands 135 eV below the sound state. The force is GPAW 26.7's, with the same settings."""
    places = [(0, 0, 0), (0.5, 0.5, 0.5), (0.3, 0.3, 0), (0.7, 0.7, 0), (0.8, 0.2, 0.5), (0.2, 0.8, 0.5)]
    atoms = Atoms("Rh2Se4", scaled_positions=places, cell=(6.2, 6.6, 4), pbc=True)
    keywords = {"ecut": 340, "kpts": {"size": (2, 2, 2), "gamma": True}, "smearing": ("gaussian", 0.1)}
    atoms.calc = calculator(**PAW | keywords)
    assert atoms.get_forces()[2] == pytest.approx([0.6965, 0.7440, 0], abs=2e-3)
    history = atoms.calc.scf_history
    lowest = min(history, key=lambda step: step.free_energy)
    assert not lowest.accepted and lowest.free_energy < history[-1].free_energy - 100


def test_so_is_a_step_that_only_begins_to_overfill_an_orbital():
    """The first full step leaves 1.4 electrons in one, and all steps from there add more. The force is GPAW 26.7's."""
    places = [(10, 13, 981), (527, 567, 489), (273, 274, 62), (748, 659, 3), (803, 175, 505), (157, 829, 493)]
    cell, mesh = (4.2, 4.25, 2.675, 83.1, 91.5, 90.2), {"size": (2, 2, 3), "gamma": True}
    atoms = Atoms("Pd2H4", scaled_positions=np.divide(places, 1000), cell=cell, pbc=True, magmoms=[0.6] * 6)
    atoms.calc = calculator(**PAW | {"ecut": 340, "kpts": mesh, "smearing": ("gaussian", 0.1), "spinpol": True})
    assert atoms.get_forces()[5] == pytest.approx([1.1416, -0.8870, 0.9198], abs=0.01)


def test_the_sound_state_is_found_even_if_every_way_down_leads_to_a_ghost(monkeypatch):
    """Left alone, this alloy meets that at some volumes and not at the next. The forces are GPAW 26.7's."""
    monkeypatch.setattr("ase_adaptive.scf.spurious.heads_for_a_ghost", lambda before, after: True)
    places = np.outer([0.25, 0.75, 0.5, 0.01], [1, 1, 1])
    atoms = Atoms("Be2HgPd", scaled_positions=places, cell=2.73 * (1 - np.eye(3)), pbc=True)
    keywords = {"ecut": 340, "kpts": {"size": (3, 3, 3), "gamma": True}, "smearing": ("gaussian", 0.1)}
    atoms.calc = calculator(**PAW | keywords)
    assert atoms.get_forces()[:, 0] == pytest.approx([0.2050, 0.1272, 0.3773, -0.7095], abs=2e-3)
    assert atoms.calc.scf_history[-1].damping == DAMPING_NEAR_A_GHOST


def test_an_orbital_that_a_low_cutoff_overfills_from_the_start_is_no_sign_of_a_ghost():
    assert not heads_for_a_ghost(np.array([0.4, 1.18]), np.array([1.02, 1.2]))
    assert heads_for_a_ghost(np.array([0.4, 1.18]), np.array([1.2, 1.18]))
