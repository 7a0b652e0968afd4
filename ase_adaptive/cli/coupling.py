"""Spin-orbit coupling that `bands` and `dos` add after an SCF without it."""

from argparse import ArgumentParser
from copy import deepcopy
from typing import Any

from ase.calculators.calculator import InputError

from ase_adaptive.calculator.fixed_density import FixedDensity
from ase_adaptive.calculator.spin_axis import read_spin_axis
from ase_adaptive.cli.job import Job
from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import Settings
from ase_adaptive.planning.spinors import needs_spinors


def add_coupling_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--add-spinorbit", action="store_true", help="add spin-orbit coupling after the SCF: far cheaper than within it"
    )
    parser.add_argument("--spin-axis", metavar="X", help="of the moments with --add-spinorbit: x, y, z or as in 1/1/0")


def prepare_coupling(job: Job) -> None:
    """Whatever would refuse the coupling does so before the SCF."""
    arguments, calc = job.arguments, job.calc
    if not arguments.add_spinorbit:
        if arguments.spin_axis is not None:
            raise InputError("--spin-axis goes with --add-spinorbit. For an SCF, give --magmoms as vectors.")
        return
    if calc.parameters["spinorbit"]:
        raise InputError("The SCF has spin-orbit coupling already. Leave out --add-spinorbit, or give spinorbit=False.")
    if _axis(job) is not None and scf_has_spinors(job):
        raise InputError("--spin-axis turns collinear moments, but these are vectors with directions of their own.")
    coupled = deepcopy(calc)
    coupled.set(spinorbit=True, ground_state=False, nbands=None)
    coupled.describe(job.atoms)
    if arguments.restart:
        return
    calc.set(spinorbit=False)  # so that fully relativistic files are accepted
    own, able = (Settings.from_mapping(one.parameters).pseudopotentials for one in (calc, coupled))
    if able != own:  # a protocol has other data sets for the coupling
        calc.set(pseudopotentials=able)


def scf_has_spinors(job: Job) -> bool:
    return needs_spinors(job.atoms, Settings.from_mapping(job.calc.parameters))


def bands_at(job: Job, kpts: Any) -> FixedDensity:
    """Enough to fill the window, with the coupling if it is to be added."""
    calc = job.fixed_density(kpts, job.arguments.emax)
    if not job.arguments.add_spinorbit:
        return calc
    job.console.say("Adding spin-orbit coupling at the fixed density")
    calc.set(spinorbit=True, spin_axis=_axis(job))
    energy = calc.get_potential_energy(force_consistent=True)
    job.report.add("spinorbit_free_energy", energy, "Free energy", f"{energy:.6f} eV with the coupling")
    return calc


def _axis(job: Job) -> list[float] | None:
    text = job.arguments.spin_axis
    try:
        return read_spin_axis([float(part) for part in text.split("/")] if text and "/" in text else text)
    except (BadInput, ValueError):
        raise InputError(f"--spin-axis must be x, y, z or a vector such as 1/1/0, not {text!r}.") from None
