"""ASE's own optimisers, dynamics and writers, driving the calculator."""

from pathlib import Path
from typing import Any

import ase.db
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.constraints import FixAtoms, FixBondLength
from ase.eos import calculate_eos
from ase.filters import FrechetCellFilter
from ase.io import Trajectory, read, write
from ase.md import Langevin, VelocityVerlet
from ase.md.nose_hoover_chain import IsotropicMTKNPT
from ase.mep import NEB
from ase.optimize import BFGS, FIRE, LBFGS
from ase.phonons import Phonons
from ase.vibrations import Vibrations

from ase_adaptive import AdaptiveDFT
from tests.calculations import (
    WHOLE_CALCULATIONS,
    aluminium,
    applications,
    assert_as_fresh,
    calculator,
    hydrogen,
    silicon,
)

pytestmark = [*WHOLE_CALCULATIONS, pytest.mark.filterwarnings("ignore::FutureWarning:ase")]
GAMMA_CENTRED = {"size": (2, 2, 2), "gamma": True}


def set_moving(atoms: Atoms) -> Atoms:
    atoms.set_momenta(np.array([[1.0], [-1.0]]) * [0.3, -0.8, 0.5])
    return atoms


def conserved_energy(atoms: Atoms) -> float:
    return atoms.get_potential_energy(force_consistent=True) + atoms.get_kinetic_energy()


@pytest.mark.parametrize("optimiser", [BFGS, LBFGS, FIRE])
def test_relaxation_finds_the_diamond_structure_and_gets_cheaper(optimiser: Any) -> None:
    atoms, work = silicon(0.04, kpts=GAMMA_CENTRED, ecut=100), []
    atoms.set_constraint(FixAtoms([1]))
    relaxation = optimiser(atoms, logfile=None)
    relaxation.attach(lambda: work.append(applications(atoms)))
    assert relaxation.run(fmax=0.05, steps=60)
    assert atoms.positions == pytest.approx(bulk("Si").positions, abs=0.01)
    assert np.mean(work[1:]) < 0.8 * work[0]


def test_a_constraint_holds_against_the_force() -> None:
    atoms = hydrogen(1.1)
    atoms.set_constraint(FixBondLength(0, 1))
    assert BFGS(atoms, logfile=None).run(fmax=0.05, steps=5)
    assert atoms.get_distance(0, 1) == pytest.approx(1.1) and atoms.get_forces(apply_constraint=False)[0, 2] > 1


def test_a_cell_relaxes_to_the_minimum_of_the_equation_of_state() -> None:
    atoms = silicon(0, kpts={"size": (4, 4, 4), "gamma": True}, ecut=250, ecut_smoothing=20)
    volume, _, modulus = calculate_eos(atoms, npoints=7, eps=0.06).fit()
    assert 70 < modulus / units.GPa < 130
    atoms.set_cell(atoms.cell * 1.05, scale_atoms=True)
    assert BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=0.003, steps=25)
    assert (atoms.get_volume() / volume) ** (1 / 3) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("build", [silicon, aluminium])
def test_velocity_verlet_conserves_the_free_energy(build: Any) -> None:
    atoms = set_moving(build())
    dynamics = VelocityVerlet(atoms, 1 * units.fs)
    log = np.array([(conserved_energy(atoms), atoms.get_kinetic_energy()) for _ in dynamics.irun(12)])
    assert np.ptp(log[:, 0]) < 0.02 * np.ptp(log[:, 1])
    assert len(atoms.calc.scf_history) <= 4
    assert_as_fresh(atoms)


def test_langevin() -> None:
    atoms = silicon()
    start = atoms.positions.copy()
    Langevin(atoms, 2 * units.fs, temperature_K=1000, friction=0.5, rng=np.random.default_rng(1)).run(6)
    assert abs(atoms.positions - start).max() > 0.01
    assert_as_fresh(atoms)


def test_constant_pressure_conserves_its_energy_while_the_cell_changes() -> None:
    atoms = set_moving(silicon(ecut=150, ecut_smoothing=40))
    dynamics = IsotropicMTKNPT(atoms, 1 * units.fs, 600, 0.0, tdamp=100 * units.fs, pdamp=200 * units.fs)
    log = np.array(
        [(dynamics.get_conserved_energy(), atoms.get_potential_energy(), atoms.get_volume()) for _ in dynamics.irun(10)]
    )
    conserved, potential, volume = np.ptp(log, axis=0)
    assert volume > 0.1 and conserved < 0.1 * potential
    assert_as_fresh(atoms)


def test_neb_with_shared_separate_and_threaded_calculators() -> None:
    def forces(shared: bool, parallel: bool) -> np.ndarray:
        images = [aluminium(shift, kpts=(2, 1, 1)) for shift in (-0.3, -0.12, 0.15, 0.3)]
        if shared:
            for image in images:
                image.calc = images[0].calc
        band = NEB(images, method="improvedtangent", allow_shared_calculator=shared, parallel=parallel)
        first = band.get_forces()
        band.set_positions(band.get_positions() + 0.03 * first)
        return band.get_forces()

    separate = forces(False, False)
    assert abs(separate).max() > 0.02
    assert forces(True, False) == pytest.approx(separate, abs=3e-3)
    assert forces(False, True) == pytest.approx(separate, abs=3e-3)


def test_vibrations_and_phonons_give_the_frozen_phonon(tmp_path: Path) -> None:
    atoms = silicon(0, kpts=GAMMA_CENTRED, ecut=100, convergence={"forces": 1e-4})
    displaced = atoms.copy()
    displaced.positions[0, 0] += 0.01
    stiffness = -atoms.calc.get_forces(displaced)[0, 0] / 0.01
    expected = units._hbar * 1e10 * np.sqrt(2 * stiffness / atoms.get_masses()[0] / units._e / units._amu)

    vibrations = Vibrations(atoms, name=str(tmp_path / "vibrations"))
    vibrations.run()
    assert abs(vibrations.get_energies()) == pytest.approx([0] * 3 + [expected] * 3, rel=5e-3, abs=2e-3)

    # The same calculator meets a supercell, whose mesh folds back to the one above.
    atoms.calc.set(kpts={"size": (1, 2, 2), "gamma": True})
    phonons = Phonons(atoms, atoms.calc, supercell=(2, 1, 1), delta=0.01, name=str(tmp_path / "phonons"))
    phonons.run()
    phonons.read(acoustic=True)
    assert phonons.band_structure(np.zeros((1, 3)), verbose=False)[0, 3:] == pytest.approx([expected] * 3, rel=0.01)


def test_trajectory_database_and_extxyz(tmp_path: Path) -> None:
    with (tmp_path / "log").open("w", encoding="utf-8") as log:
        atoms = silicon(kpts=np.array([2, 1, 1]), txt=log, checkpoint=tmp_path / "state")
        energy, stress = atoms.get_potential_energy(), atoms.get_stress()
    with Trajectory(tmp_path / "a.traj", "w") as trajectory:
        trajectory.write(atoms)
    write(tmp_path / "a.xyz", atoms)
    database = ase.db.connect(tmp_path / "a.db")
    row = database.get(database.write(atoms))
    stored = read(tmp_path / "a.traj")
    for copy in stored, row.toatoms(), read(tmp_path / "a.xyz"):
        assert copy.get_potential_energy() == pytest.approx(energy) and copy.get_stress() == pytest.approx(stress)
        assert copy.get_forces() == pytest.approx(atoms.get_forces(), abs=1e-7)
    assert row.calculator == "adaptivedft"
    for parameters in row.calculator_parameters, stored.calc.parameters:
        assert list(parameters["resolved"]["gpts"]) == atoms.calc.resolved_parameters["gpts"]
        assert AdaptiveDFT(**parameters).todict() == calculator().todict()
