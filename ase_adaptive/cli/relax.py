"""Relax the positions, and with --cell the cell too."""

from argparse import ArgumentParser
from typing import Any

import numpy as np
from ase.calculators.calculator import InputError
from ase.units import GPa

from ase_adaptive.cli.console import Report, Status, numbers
from ase_adaptive.cli.job import Job, add_save_argument
from ase_adaptive.cli.structure import extended_axes, is_bulk, select
from ase_adaptive.cli.summary import ground_state
from ase_adaptive.cli.values import count, finite, positive

# Stress needs a higher cutoff than energies do, since it is taken at a fixed set of plane waves.
CUTOFF_FOR_STRESS = 1.3


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--fmax", type=positive, default=0.02, help="largest force at the end; by default 0.02 eV/Å")
    parser.add_argument("--steps", type=count, default=200, help="most steps; by default 200")
    parser.add_argument("--cell", action="store_true", help="relax the cell, along the axes that cross no vacuum")
    parser.add_argument("--pressure", type=finite, default=0.0, metavar="GPa", help="for --cell")
    parser.add_argument("--fix", metavar="ATOMS", help="atoms to hold, as in 0-3,7 or Al")
    add_save_argument(parser)


def prepare(job: Job) -> None:
    arguments, atoms = job.arguments, job.atoms
    if arguments.pressure and not (arguments.cell and is_bulk(atoms)):
        raise InputError("--pressure needs --cell, and a crystal without vacuum.")
    if arguments.cell:
        _cell_mask(job)
        if job.calc.parameters["ecut"] is None:
            job.calc.set(ecut=round(CUTOFF_FOR_STRESS * job.recommended_ecut()))
            job.console.say(f"For an accurate stress, the cutoff is raised to {job.calc.parameters['ecut']:g} eV.")
    if arguments.fix:
        from ase.constraints import FixAtoms

        held = {atom for name in arguments.fix.split(",") for atom in select(atoms, name.strip())}
        atoms.set_constraint([*atoms.constraints, FixAtoms(sorted(held))])
    if any(constraint.todict()["name"] != "FixAtoms" for constraint in atoms.constraints):
        job.console.warn("The .extxyz may lose constraints other than fixed atoms. To go on, relax the .traj.")
    if "convergence" not in job.keywords and arguments.fmax < 0.01:  # keep the SCF's noise well under the goal
        bounds = job.calc.parameters["convergence"]
        job.calc.set(convergence={name: bound * arguments.fmax / 0.01 for name, bound in bounds.items()})


def execute(job: Job) -> Report:
    from ase.filters import FrechetCellFilter
    from ase.io.trajectory import Trajectory
    from ase.optimize import BFGS

    arguments, atoms = job.arguments, job.atoms
    target: Any = atoms
    if arguments.cell:
        target = FrechetCellFilter(atoms, mask=_cell_mask(job), scalar_pressure=arguments.pressure * GPa)
    job.console.say(f"{'step':>6}{'energy/eV':>17}{'force/(eV/Å)':>15}" + f"{'volume/Å³':>12}" * arguments.cell)
    with Trajectory(job.file(".traj"), "w", atoms) as trajectory, BFGS(target, logfile=None) as optimiser:

        def record() -> None:
            force, energy = np.linalg.norm(target.get_forces(), axis=1).max(), atoms.get_potential_energy()
            volume = f"{atoms.get_volume():12.3f}" * arguments.cell
            job.console.say(f"{optimiser.nsteps:6}{energy:17.6f}{force:15.4f}{volume}")
            trajectory.write()
            job.write_structure(atoms)  # at every step, so that a job that is killed can go on from it

        optimiser.attach(record)
        converged = optimiser.run(arguments.fmax, arguments.steps)
    report = ground_state(job)
    job.save()
    report.add("steps", optimiser.nsteps, "Steps")
    lengths, angles = atoms.cell.lengths(), atoms.cell.angles()
    report.add("cell", atoms.cell.array, "Cell" * arguments.cell, f"{numbers(lengths, 4)} Å, {numbers(angles, 2)}°")
    report.add("positions", atoms.positions)
    if not converged:
        report.status = Status.GOAL_NOT_REACHED
        report.message = f"Not relaxed in {arguments.steps} steps. To go on, relax {job.file('.traj')}."
    return report


def _cell_mask(job: Job) -> list[bool]:
    """The strains, in Voigt order, that leave the vacuum alone."""
    vectors = job.atoms.cell.array[extended_axes(job.atoms)]
    if not len(vectors):
        raise InputError("--cell needs a periodic axis that crosses no vacuum.")
    free = np.ones(3, bool) if len(vectors) == 3 else (abs(vectors) > 1e-8).any(axis=0)
    if free.sum() != len(vectors):
        raise InputError("For --cell, turn the slab or wire so that it lies along Cartesian axes.")
    return np.outer(free, free).flat[[0, 4, 8, 5, 2, 1]].tolist()
