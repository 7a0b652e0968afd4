"""Relax the positions, and with --cell the cell too."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields

from ase import Atoms

from ase_adaptive.cli.console import numbers
from ase_adaptive.cli.job import Job, add_save_argument
from ase_adaptive.cli.summary import ground_state
from ase_adaptive.cli.values import count, finite, positive
from ase_adaptive.jobs.history import History, stored_options
from ase_adaptive.jobs.relaxation import OPTIONS, Goal, prepare_relaxation, relax
from ase_adaptive.jobs.status import Status
from ase_adaptive.jobs.structure import select


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--fmax", type=positive, default=Goal.fmax, help="largest force at the end; by default 0.02 eV/Å"
    )
    parser.add_argument("--steps", type=count, default=Goal.steps, help="most steps; by default 200")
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
    prepare_relaxation(atoms, _goal(arguments), job.keywords, job.console.say)
    if arguments.fix:
        from ase.constraints import FixAtoms

        held = {atom for name in arguments.fix.split(",") for atom in select(atoms, name.strip())}
        atoms.set_constraint([*atoms.constraints, FixAtoms(sorted(held))])
    if any(constraint.todict()["name"] != "FixAtoms" for constraint in atoms.constraints):
        job.console.warn("The .extxyz may lose constraints other than fixed atoms. The .traj keeps them all.")


def execute(job: Job) -> None:
    arguments, atoms, report, goal = job.arguments, job.atoms, job.report, _goal(job.arguments)
    history = History(atoms, goal.options, job.outputs, [job.name(".traj"), job.name(".extxyz")], arguments.overwrite)
    frames = history.frames

    def show(frame: Atoms, force: float) -> None:
        volume = f"{frame.get_volume():12.3f}" * arguments.cell
        job.console.say(f"{len(frames) - 1:6}{frame.get_potential_energy():17.6f}{force:15.4f}{volume}")
        job.write_structure(frame)

    if frames:
        job.console.say(f"Going on from step {len(frames) - 1} of {history.name}. --overwrite starts afresh.")
    job.console.say(f"{'step':>6}{'energy/eV':>17}{'force/(eV/Å)':>15}" + f"{'volume/Å³':>12}" * arguments.cell)
    is_relaxed = relax(atoms, goal, history, show)
    ground_state(job)
    report.add("steps", len(frames) - 1, "Steps")
    lengths, angles = atoms.cell.lengths(), atoms.cell.angles()
    report.add("cell", atoms.cell.array, "Cell" * arguments.cell, f"{numbers(lengths, 4)} Å, {numbers(angles, 2)}°")
    report.add("positions", atoms.positions)
    job.save()
    if not is_relaxed:
        report.status = Status.GOAL_NOT_REACHED
        again = "the same command again" + " without --overwrite" * arguments.overwrite
        report.message = f"Not relaxed in {arguments.steps} steps. To go on from {history.name}, run {again}."


def _goal(arguments: Namespace) -> Goal:
    return Goal(**{field.name: getattr(arguments, field.name) for field in fields(Goal)})
