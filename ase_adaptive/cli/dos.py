"""The density of states, projected on elements and angular momenta, with a plot and Löwdin charges."""

from argparse import ArgumentParser
from typing import Any

import numpy as np
from ase.calculators.calculator import InputError

from ase_adaptive.cli import plots
from ase_adaptive.cli.atom_groups import atom_groups
from ase_adaptive.cli.console import numbers
from ase_adaptive.cli.coupling import add_coupling_arguments, bands_at, prepare_coupling
from ase_adaptive.cli.job import Job
from ase_adaptive.cli.keywords import centred
from ase_adaptive.cli.summary import add_gap, add_populations
from ase_adaptive.cli.values import parse_value, positive
from ase_adaptive.cli.window import add_window_arguments, check_window, window
from ase_adaptive.jobs.structure import extended_axes
from ase_adaptive.planning.sampling import resolve_kpts
from ase_adaptive.pseudo.elements import LETTERS

# A smooth DOS needs a finer mesh than the density does.
REFINEMENT = 2
POINTS_PER_WIDTH = 5
# μB. With less on every atom, spinors have the same curves for both spins.
NO_MOMENT = 1e-3


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--dos-kpts", type=parse_value, metavar="X", help="its Γ-centred mesh; by default twice as fine as the SCF's"
    )
    parser.add_argument("--width", type=positive, default=0.2, metavar="eV", help="of the Gaussians; by default 0.2")
    parser.add_argument("--atoms", help="a set of curves for each, as in 0-3,4,O; by default for each element")
    add_window_arguments(parser)
    add_coupling_arguments(parser)


def prepare(job: Job) -> None:
    check_window(job.arguments)
    atom_groups(job)
    if job.arguments.width < 1e-3:
        raise InputError("--width is in eV, and must be at least 0.001.")
    if job.arguments.dos_kpts is not None:
        resolve_kpts(centred(job.arguments.dos_kpts), job.atoms)
    prepare_coupling(job)


def execute(job: Job) -> None:
    arguments, report = job.arguments, job.report
    job.atoms.get_potential_energy()
    calc = bands_at(job, _mesh(job))
    low, high = window(arguments, calc)
    dos = calc.get_projected_dos(
        arguments.width, (low, high), int((high - low) / arguments.width * POINTS_PER_WIDTH) + 2
    )
    axis = dos.spin_axis if abs(calc.get_magnetic_moments()).max() > NO_MOMENT else None
    spins = [0, 1] if calc.get_spin_polarized() or axis is not None else [None]
    curves = {"total": np.array([dos.get_dos(spin=spin) for spin in spins])}
    for name, atoms in atom_groups(job).items():
        for l, letter in enumerate(LETTERS):
            if dos.projected[:, atoms, l].any():
                curves[f"{name} {letter}"] = np.array([dos.get_dos(atoms, l, spin) for spin in spins])

    report.add("fermi_level", calc.get_fermi_level(), "Fermi level", f"{calc.get_fermi_level():.3f} eV")
    add_gap(report, calc, "on the mesh")
    add_populations(report, job)
    if axis is not None:
        report.add("spin_axis", axis, "Spin up", f"along {numbers(axis, 3)}")
    report.add("energies", dos.energies)
    report.add("dos", curves)
    title, sides = job.atoms.get_chemical_formula("metal"), [""] if len(spins) == 1 else [" up", " down"]
    job.write(".png", lambda stream: plots.density_of_states(stream, title, dos.energies, curves))
    header = ",".join(["energy", *(label + side for label in curves for side in sides)])
    table = np.vstack([dos.energies, *curves.values()]).T
    job.write(".csv", lambda stream: np.savetxt(stream, table, "%.6f", ",", header=header, comments=""))


def _mesh(job: Job) -> Any:
    if job.arguments.dos_kpts is not None:
        return centred(job.arguments.dos_kpts)
    sizes = np.array([len(set(column)) for column in job.calc.get_bz_k_points().round(8).T])
    return centred(np.where(extended_axes(job.atoms), REFINEMENT * sizes, 1))
