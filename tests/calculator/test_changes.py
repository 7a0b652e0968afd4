"""Whatever changes between two calculations, the answer is that of a fresh calculator."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from tests.calculations import (
    WHOLE_CALCULATIONS,
    aluminium,
    applications,
    assert_as_fresh,
    calculator,
    hydrogen,
    silicon,
)

pytestmark = WHOLE_CALCULATIONS
GAMMA_CENTRED = {"size": (2, 2, 2), "gamma": True}


def test_atoms_wrapped_through_the_boundary() -> None:
    atoms = silicon()
    energy, cold = atoms.get_potential_energy(), applications(atoms)
    atoms.positions[0] += atoms.cell[0] - 2 * atoms.cell[2]
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=2e-6)
    assert applications(atoms) < 0.7 * cold
    atoms.positions -= 0.04
    atoms.wrap()
    assert_as_fresh(atoms)


def test_a_strain_that_needs_a_new_grid() -> None:
    atoms = silicon()
    atoms.get_potential_energy()
    grid = atoms.calc.resolved_parameters["gpts"]
    atoms.set_cell(atoms.cell @ [[1.07, 0.02, 0], [0.02, 1.07, 0], [0, 0, 1.06]], scale_atoms=True)
    atoms.get_potential_energy()
    atoms.set_cell(atoms.cell * 1.1, scale_atoms=True)
    assert_as_fresh(atoms)
    assert atoms.calc.resolved_parameters["gpts"] != grid


def test_symmetry_lost_and_gained() -> None:
    atoms = silicon(0, kpts=GAMMA_CENTRED)
    perfect, operations = atoms.positions.copy(), set()
    for shift in 0, 1e-7, 3e-6, 1e-5, 3e-5, 1e-3, 0:
        atoms.positions = perfect + np.array([[shift, 0, 0], [0, 0, 0]])
        assert_as_fresh(atoms)
        operations.add(atoms.calc.resolved_parameters["symmetry_operations"])
    assert max(operations) == 48 and min(operations) <= 8
    assert abs(atoms.get_forces()).max() < 1e-9


@pytest.mark.parametrize("build", [silicon, aluminium])
def test_small_steps_do_not_converge_falsely_and_a_jump_is_safe(build: Callable[[], Atoms]) -> None:
    atoms = build()
    atoms.get_forces()
    for step in 1e-4, 1e-3, 1e-2, -1e-2, 0.4, -1.0:
        atoms.positions[0, 1] += step
        assert_as_fresh(atoms)


def test_other_atoms_in_the_same_calculator() -> None:
    calc = silicon().calc
    for atoms in bulk("Si"), bulk("AlP", "zincblende", 5.43), bulk("PAl", "zincblende", 5.43), bulk("Al"), bulk("Si"):
        atoms.calc = calc
        assert_as_fresh(atoms)


def test_new_initial_moments_restart_the_spin_density() -> None:
    atoms = hydrogen(2.8, (1, 1))
    assert atoms.get_magnetic_moment() > 1.9
    atoms.set_initial_magnetic_moments([1, -1])
    assert atoms.get_magnetic_moments()[0] > 0.5 > -0.5 > atoms.get_magnetic_moments()[1]
    assert_as_fresh(atoms)
    atoms.set_initial_magnetic_moments(None)
    assert not atoms.get_magnetic_moments().any()


@pytest.mark.parametrize(
    ("change", "still_helps"),
    [
        ({"ecut": 150}, True),
        ({"kpts": (2, 2, 1)}, True),
        ({"gpts": (18, 18, 18)}, True),
        ({"precision": "double"}, True),
        ({"nbands": 14}, True),
        ({"smearing": ("fermi-dirac", 0.2)}, True),
        ({"symmetry": False}, True),
        ({"xc": "PBE"}, False),
        ({"charge": 1}, False),
        ({"fixmagmom": 2}, False),
        ({"hubbard": {"Si": {"3p": 2.0}}}, False),
    ],
)
def test_set(change: dict[str, Any], still_helps: bool) -> None:
    atoms = silicon()
    atoms.get_potential_energy()
    atoms.calc.set(**change)
    assert_as_fresh(atoms)
    if still_helps:
        cold = silicon(**change)
        cold.get_potential_energy()
        assert atoms.calc.scf_history[0].residual < cold.calc.scf_history[0].residual


def test_without_warm_start_the_past_does_not_matter() -> None:
    atoms, fresh = silicon(0.1, warm_start=False), silicon()
    atoms.get_forces()
    atoms.positions = fresh.positions
    assert atoms.get_potential_energy() == pytest.approx(fresh.get_potential_energy(), abs=1e-10)
    assert applications(atoms) == applications(fresh)


def test_empty_bands_do_not_hold_up_the_scf() -> None:
    few, many = silicon(nbands=6), silicon(nbands=24)
    assert many.get_potential_energy() == pytest.approx(few.get_potential_energy(), abs=4e-6)
    assert len(many.calc.scf_history) <= len(few.calc.scf_history) + 2


def test_default_forces_of_a_magnet_and_a_slab() -> None:
    assert_as_fresh(hydrogen(2.8, (1, -1), xc="PBE"))
    slab = aluminium(0.2, ecut=80)
    slab.pbc[2] = False
    slab.center(vacuum=4, axis=2)
    assert_as_fresh(slab)


def test_gga_in_vacuum_at_full_polarisation() -> None:
    atom = Atoms("H", cell=(10, 10, 10), pbc=True, magmoms=[1], calculator=hydrogen(xc="PBE").calc)
    assert -14 < atom.get_potential_energy() < -11 and atom.get_magnetic_moment() == pytest.approx(1)
    assert len(atom.calc.scf_history) < 25


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("preconditioner", ["auto", "ldos", "kerker", "none"])
def test_a_gap_far_wider_than_the_smearing(preconditioner: str) -> None:
    energies = [
        hydrogen(smearing=(name, 1e-3), preconditioner=preconditioner).get_potential_energy()
        for name in ("gaussian", "fermi-dirac", "cold", "mp")
    ]
    assert np.ptp(energies) < 4e-6


def test_keywords_written_into_parameters_count() -> None:
    atoms = silicon()
    before = atoms.get_potential_energy()
    atoms.calc.parameters["kpts"] = np.array([2, 2, 1])
    assert atoms.get_potential_energy() != before
    assert atoms.calc.resolved_parameters["kpts"] == {"size": [2, 2, 1]}
    assert_as_fresh(atoms)


@pytest.mark.parametrize(
    "steps",
    [[(a, 0.5) for a in np.linspace(3.3, 3.9, 7)], [(3.9, width) for width in (1, 0.9, 0.8, 0.5)]],
    ids=["expansion", "cooling"],
)
def test_moments_that_had_vanished_come_back(steps: list[tuple[float, float]]) -> None:
    calc, moments = calculator(kpts={"size": (4, 4, 4), "gamma": True}, ecut=100), []
    for a, width in steps:
        atoms = bulk("H", "bcc", a)
        atoms.set_initial_magnetic_moments([1])
        calc.set(smearing=("fermi-dirac", width))
        moments.append(abs(calc.get_magnetic_moment(atoms)))
        assert moments[-1] == pytest.approx(abs(calculator(**calc.todict()).get_magnetic_moment(atoms)), abs=0.02)
    assert moments[0] < 0.01 and moments[-1] > 0.3


def test_a_small_step_without_moments_stays_warm() -> None:
    atoms = hydrogen(moments=(0.3, 0.3))
    assert abs(atoms.get_magnetic_moment()) < 1e-3
    cold = applications(atoms)
    atoms.positions[1, 2] += 0.002
    atoms.get_forces()
    assert applications(atoms) < cold / 2


def test_a_held_mesh_is_dropped_when_the_vacuum_fills() -> None:
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.8)], cell=(6.1, 6.1, 7), pbc=True)
    atoms.calc = calculator(kpts=None, ecut=60)
    atoms.get_potential_energy()
    atoms.positions[1] = 3.05, 3.05, 3.5
    assert atoms.calc.describe(atoms)["kpts"]["size"] == [6, 6, 5]
