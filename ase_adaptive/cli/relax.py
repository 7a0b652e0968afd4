"""Relax the positions, and with --cell the cell too."""

from argparse import ArgumentParser
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import InputError, all_properties
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import GPa

from ase_adaptive.cli.console import Status, numbers
from ase_adaptive.cli.history import History, stored_options
from ase_adaptive.cli.job import Job, add_save_argument
from ase_adaptive.cli.structure import extended_axes, is_bulk, select
from ase_adaptive.cli.summary import ground_state
from ase_adaptive.cli.symmetry import symmetrised, symmetry_constraint
from ase_adaptive.cli.values import count, finite, positive
from ase_adaptive.parameters import DEFAULTS

# Stress needs a higher cutoff than energies do, since it is taken at a fixed set of plane waves.
CUTOFF_FOR_STRESS = 1.3
# These decide where a relaxation ends.
OPTIONS = ("cell", "pressure", "keep_symmetry")
# μB. One step seldom changes a moment by more.
OTHER_STATE = 0.5


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--fmax", type=positive, default=0.02, help="largest force at the end; by default 0.02 eV/Å")
    parser.add_argument("--steps", type=count, default=200, help="most steps; by default 200")
    parser.add_argument("--cell", action="store_true", help="relax the cell, along the axes that cross no vacuum")
    parser.add_argument("--pressure", type=finite, default=0.0, metavar="GPa", help="for --cell")
    parser.add_argument("--fix", metavar="ATOMS", help="atoms to hold, as in 0-3,7 or Al")
    parser.add_argument("--keep-symmetry", action="store_true", help="symmetrise, and keep the space group")
    add_save_argument(parser)


def prepare(job: Job) -> None:
    arguments, atoms = job.arguments, job.atoms
    earlier = stored_options(job.source)
    if dropped := [
        f"--{name.replace('_', '-')}" for name in OPTIONS if earlier.get(name) and not vars(arguments)[name]
    ]:
        job.console.warn(f"{job.source} was relaxed with {' and '.join(dropped)}, and now goes on without.")
    if arguments.keep_symmetry:
        _place(atoms, symmetrised(atoms))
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
        job.console.warn("The .extxyz may lose constraints other than fixed atoms. The .traj keeps them all.")
    if "convergence" not in job.keywords and arguments.fmax < 0.01:  # keep the SCF's noise well under the goal
        bounds, usual = job.calc.parameters["convergence"], DEFAULTS["convergence"]
        job.calc.set(convergence={name: min(bounds[name], usual[name] * arguments.fmax / 0.01) for name in bounds})


def execute(job: Job) -> None:
    arguments, atoms, report = job.arguments, job.atoms, job.report
    history = History(job, {name: vars(arguments)[name] for name in OPTIONS})
    frames, descent = history.frames, Descent(job)
    earlier = len(frames)
    if earlier:
        job.console.say(f"Going on from step {earlier - 1} of {history.name}. --overwrite starts afresh.")
        job.follow(frames if arguments.cell else frames[:1])
        for frame in frames[:-1]:
            descent.step(frame)
    job.console.say(f"{'step':>6}{'energy/eV':>17}{'force/(eV/Å)':>15}" + f"{'volume/Å³':>12}" * arguments.cell)
    if not earlier:
        history.append(_calculated(job))
    last = len(frames) - 1 + arguments.steps
    while True:
        frame, force = frames[-1], descent.largest_force(frames[-1])
        volume = f"{frame.get_volume():12.3f}" * arguments.cell
        job.console.say(f"{len(frames) - 1:6}{frame.get_potential_energy():17.6f}{force:15.4f}{volume}")
        job.write_structure(frame)
        if force < arguments.fmax or len(frames) > last:
            break
        _place(atoms, descent.step(frame))
        history.append(_calculated(job))
    _place(atoms, frame)
    ground_state(job)
    if earlier:
        resumed = frames[earlier] if len(frames) > earlier else atoms
        if abs(resumed.get_magnetic_moments() - frames[earlier - 1].get_magnetic_moments()).max() > OTHER_STATE:
            job.console.warn(f"The moments changed when the job went on from step {earlier - 1}. Check the state.")
    report.add("steps", len(frames) - 1, "Steps")
    lengths, angles = atoms.cell.lengths(), atoms.cell.angles()
    report.add("cell", atoms.cell.array, "Cell" * arguments.cell, f"{numbers(lengths, 4)} Å, {numbers(angles, 2)}°")
    report.add("positions", atoms.positions)
    job.save()
    if force >= arguments.fmax:
        report.status = Status.GOAL_NOT_REACHED
        again = "the same command again" + " without --overwrite" * arguments.overwrite
        report.message = f"Not relaxed in {arguments.steps} steps. To go on from {history.name}, run {again}."


class Descent:
    """BFGS that sees only finished frames, so that those of an earlier job rebuild its Hessian exactly."""

    def __init__(self, job: Job) -> None:
        from ase.filters import FrechetCellFilter
        from ase.optimize import BFGS

        arguments, self._atoms = job.arguments, job.atoms.copy()
        if arguments.keep_symmetry:
            self._atoms.set_constraint([*self._atoms.constraints, symmetry_constraint(job.atoms)])
        self._target: Any = self._atoms
        if arguments.cell:
            self._target = FrechetCellFilter(self._atoms, _cell_mask(job), scalar_pressure=arguments.pressure * GPa)
        self._optimiser = BFGS(self._target, logfile=None)

    def largest_force(self, frame: Atoms) -> float:
        self._adopt(frame)
        return float(np.linalg.norm(self._target.get_forces(), axis=1).max())

    def step(self, frame: Atoms) -> Atoms:
        """The geometry after this one."""
        self._adopt(frame)
        self._optimiser.step()
        return self._atoms

    def _adopt(self, frame: Atoms) -> None:
        _place(self._atoms, frame)
        self._atoms.calc = SinglePointCalculator(self._atoms, **frame.calc.results)


def _calculated(job: Job) -> Atoms:
    """The present geometry, with its results and keywords."""
    if job.arguments.cell:
        job.atoms.get_stress()  # first, so that the SCF converges it too
    job.atoms.get_forces()
    frame = job.atoms.copy()
    frame.calc = SinglePointCalculator(frame, **{k: v for k, v in job.calc.results.items() if k in all_properties})
    frame.calc.name = job.calc.name
    frame.calc.parameters.update(job.calc.todict())
    return frame


def _place(atoms: Atoms, geometry: Atoms) -> None:
    """Past the constraints, which the geometry already meets."""
    atoms.cell[:], atoms.positions[:] = geometry.cell.array, geometry.positions


def _cell_mask(job: Job) -> list[bool]:
    """The strains, in Voigt order, that leave the vacuum alone."""
    vectors = job.atoms.cell.array[extended_axes(job.atoms)]
    if not len(vectors):
        raise InputError("--cell needs a periodic axis that crosses no vacuum.")
    free = np.ones(3, bool) if len(vectors) == 3 else (abs(vectors) > 1e-8).any(axis=0)
    if free.sum() != len(vectors):
        raise InputError("For --cell, turn the slab or wire so that it lies along Cartesian axes.")
    return np.outer(free, free).flat[[0, 4, 8, 5, 2, 1]].tolist()
