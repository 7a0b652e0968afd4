"""The band structure along a path, with a plot."""

from argparse import ArgumentParser
from typing import Any

from ase.calculators.calculator import InputError

from ase_adaptive.calculator.fixed_density import FixedDensity
from ase_adaptive.cli import band_plots
from ase_adaptive.cli.atom_groups import atom_groups
from ase_adaptive.cli.coupling import add_coupling_arguments, bands_at, prepare_coupling, scf_has_spinors
from ase_adaptive.cli.job import Job
from ase_adaptive.cli.summary import add_gap
from ase_adaptive.cli.values import count
from ase_adaptive.cli.window import add_window_arguments, check_window, window
from ase_adaptive.jobs.structure import extended_axes, is_bulk
from ase_adaptive.jobs.symmetry import primitive
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.sampling import PathChoice, resolve_kpts
from ase_adaptive.pseudo.elements import LETTERS


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--path", help="special points, as in GXWK,UX; by default ASE's path for the lattice")
    parser.add_argument("--points", type=count, default=150, help="k-points along the path; by default 150")
    parser.add_argument("--fat", action="store_true", help="a panel for each element, with its s, p, d and f weights")
    parser.add_argument("--atoms", help="such a panel for each of these instead, as in 0-3,4,O")
    parser.add_argument("--spin", choices=tuple("xyz"), help="colour spinors by this component of their spin")
    add_window_arguments(parser)
    add_coupling_arguments(parser)


def prepare(job: Job) -> None:
    arguments = job.arguments
    check_window(arguments)
    _path(job)
    atom_groups(job)
    prepare_coupling(job)
    if arguments.spin and not (arguments.add_spinorbit or scf_has_spinors(job)):
        raise InputError(
            "--spin needs spinors: give --add-spinorbit or --spinorbit. Collinear spins are coloured anyway."
        )
    if is_bulk(job.atoms) and (fewer := len(primitive(job.atoms))) < len(job.atoms):
        job.console.warn(
            f"This cell has {len(job.atoms)} atoms and the primitive one {fewer}, so the bands are folded. "
            "Pass --primitive for the usual picture."
        )


def execute(job: Job) -> None:
    arguments, report = job.arguments, job.report
    calc = bands_at(job, _path(job))
    bands: Any = calc.band_structure()
    report.add("path", bands.path.path, "Path")
    report.add("fermi_level", bands.reference, "Fermi level", f"{bands.reference:.3f} eV")
    add_gap(report, calc, "along the path")
    report.add("kpts", bands.path.kpts)
    report.add("eigenvalues", bands.energies)
    weights, colours = {}, None
    if arguments.fat or arguments.atoms is not None:
        weights = _weights(job, calc)
        report.add("weights", {f"{name} {l}": table for name, own in weights.items() for l, table in own.items()})
    if arguments.spin:
        spins = calc.get_spin_expectations()
        colours = arguments.spin, spins[0, ..., "xyz".index(arguments.spin)]
        report.add("spin_expectations", spins)
    limits, title = window(arguments, calc), job.atoms.get_chemical_formula("metal")
    job.write(".png", lambda stream: band_plots.band_structure(stream, title, bands, limits, weights, colours))
    job.write(".json", bands.write)


def _weights(job: Job, calc: FixedDensity) -> dict[str, dict[str, Real]]:
    """For each set of atoms and each l that they have orbitals for, an array (spin, k, band)."""
    table = calc.get_projections()
    sums = {name: table[..., atoms, :].sum(axis=3) for name, atoms in atom_groups(job).items()}
    return {
        name: {letter: own[..., l] for l, letter in enumerate(LETTERS) if own[..., l].any()}
        for name, own in sums.items()
    }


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
