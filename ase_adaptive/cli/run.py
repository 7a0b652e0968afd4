"""Energy, forces and stress of a structure."""

from argparse import ArgumentParser
from functools import partial
from typing import TextIO

from ase import Atoms
from ase.units import Bohr, Hartree

from ase_adaptive.cli.job import Job, add_save_argument
from ase_adaptive.cli.summary import add_gap, add_populations, ground_state
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.properties.all_electron import check_partial_waves

# The getter of each field, and the factor to the atomic units that viewers expect in a cube file.
FIELDS = {
    "density": ("get_pseudo_density", Bohr**3),
    "all-electron": ("get_all_electron_density", Bohr**3),
    "spin": ("get_spin_density", Bohr**3),
    "potential": ("get_electrostatic_potential", 1 / Hartree),
}
# The magnetisation of spinors takes a file for each.
SPIN_COMPONENTS = ("spin-x", "spin-y", "spin-z")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--gap", action="store_true", help="also converge empty bands, and give the gap on the mesh")
    parser.add_argument("--charges", action="store_true", help="also give Löwdin charges and moments")
    parser.add_argument(
        "--cube", action="append", default=[], choices=FIELDS, help="write a cube file, in atomic units; may repeat"
    )
    add_save_argument(parser)


def prepare(job: Job) -> None:
    """Leaves the name of each cube file among the arguments."""
    if not (cubes := job.arguments.cube):
        return
    choices = job.calc._state.plan(job.atoms, job.calc._keywords).choices
    if "all-electron" in cubes:
        check_partial_waves(choices.pseudos)
    if "spin" in cubes and choices.spin.has_spinors:
        job.arguments.cube = [name for name in cubes if name != "spin"] + list(SPIN_COMPONENTS)


def execute(job: Job) -> None:
    arguments, report = job.arguments, job.report
    ground_state(job)
    job.save()
    if arguments.gap:
        add_gap(report, job.calc, "on the mesh")
    if arguments.charges:
        add_populations(report, job)
    for name in arguments.cube:
        job.write(f"-{name}.cube", partial(_write_cube, job.atoms, _field(job, name)))


def _field(job: Job, name: str) -> Real:
    if name in SPIN_COMPONENTS:
        return _field(job, "spin")[SPIN_COMPONENTS.index(name)]
    getter, factor = FIELDS[name]
    return getattr(job.calc, getter)() * factor


def _write_cube(atoms: Atoms, values: Real, stream: TextIO) -> None:
    atoms.write(stream, format="cube", data=values, parallel=False)
