"""The band structure along a path, with a plot."""

from argparse import ArgumentParser
from typing import Any

from ase.calculators.calculator import InputError

from ase_adaptive.cli import plots
from ase_adaptive.cli.job import Job
from ase_adaptive.cli.summary import add_gap
from ase_adaptive.cli.values import count
from ase_adaptive.cli.window import add_window_arguments, check_window, window
from ase_adaptive.jobs.structure import extended_axes, is_bulk
from ase_adaptive.jobs.symmetry import primitive
from ase_adaptive.planning.sampling import PathChoice, resolve_kpts


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--path", help="special points, as in GXWK,UX; by default ASE's path for the lattice")
    parser.add_argument("--points", type=count, default=150, help="k-points along the path; by default 150")
    add_window_arguments(parser)


def prepare(job: Job) -> None:
    check_window(job.arguments)
    _path(job)
    if is_bulk(job.atoms) and (fewer := len(primitive(job.atoms))) < len(job.atoms):
        job.console.warn(
            f"This cell has {len(job.atoms)} atoms and the primitive one {fewer}, so the bands are folded. "
            "Pass --primitive for the usual picture."
        )


def execute(job: Job) -> None:
    calc, report = job.fixed_density(_path(job), job.arguments.emax), job.report
    bands: Any = calc.band_structure()
    report.add("path", bands.path.path, "Path")
    report.add("fermi_level", bands.reference, "Fermi level", f"{bands.reference:.3f} eV")
    add_gap(report, calc, "along the path")
    report.add("kpts", bands.path.kpts)
    report.add("eigenvalues", bands.energies)
    limits, title = window(job.arguments, calc), job.atoms.get_chemical_formula("metal")
    job.write(".png", lambda stream: plots.band_structure(stream, title, bands, limits))
    job.write(".json", bands.write)


def _path(job: Job) -> Any:
    atoms, arguments = job.atoms.copy(), job.arguments
    atoms.pbc = extended_axes(atoms)  # a slab from a CIF calls itself periodic across its vacuum
    if not atoms.pbc.any():
        raise InputError("A molecule has no band structure. `dos` shows its levels.")
    labels = arguments.path and arguments.path.replace("Γ", "G")
    try:
        choice = resolve_kpts({"path": labels, "npoints": arguments.points}, atoms)
    except InputError as error:
        known = ", ".join(atoms.cell.bandpath(pbc=atoms.pbc, npoints=0).special_points)
        raise InputError(f"Cannot lay out --path {arguments.path}. This cell has the points {known}.") from error
    assert isinstance(choice, PathChoice)
    return choice.path
