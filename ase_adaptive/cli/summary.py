"""The results of a calculation, as rows of a report."""

from typing import Any

import numpy as np
from ase.units import GPa

from ase_adaptive.cli.console import Report, numbers
from ase_adaptive.cli.job import Job
from ase_adaptive.jobs.structure import extended_axes
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.run.log_tables import moment_text


def ground_state(job: Job) -> None:
    atoms, calc, report = job.atoms, job.calc, job.report
    energy, free_energy = atoms.get_potential_energy(), atoms.get_potential_energy(force_consistent=True)
    report.add("energy", energy, "Energy", f"{energy:.6f} eV, {energy / len(atoms):.6f} eV/atom")
    report.add("free_energy", free_energy, "Free energy", f"{free_energy:.6f} eV")
    if calc.parameters["dispersion"]:
        part = calc.get_dispersion_energy()
        report.add("dispersion_energy", part, "Dispersion", f"{part:.6f} eV, included above")
    largest = np.linalg.norm(atoms.get_forces(), axis=1).max()
    report.add("forces", atoms.get_forces(apply_constraint=False), "Largest force", f"{largest:.4f} eV/Å")
    extended = extended_axes(atoms)
    if extended.any():
        stress = atoms.get_stress(apply_constraint=False)
        report.add("stress", stress, "Stress", f"{numbers(stress / GPa, 3)} GPa (xx yy zz yz xz xy)")
    magnetic = calc.resolved_parameters["spinpol"]
    moment, moments = atoms.get_magnetic_moment(), atoms.get_magnetic_moments()
    report.add("magmom", moment, "Moment" * magnetic, f"{moment_text(moment, 3)} μB")
    report.add("magmoms", moments, "Moments" * magnetic, by_atom(job, moments))
    if "dipole" in calc.results:
        report.add("dipole", calc.results["dipole"], "Dipole", f"{numbers(calc.results['dipole'], 4)} e·Å")
    if extended.sum() == 2 and not calc.parameters["charge"]:
        below, above = calc.get_work_functions()
        report.add("work_functions", [below, above], "Work function", f"{below:.3f} eV below, {above:.3f} eV above")
    report.add("fermi_level", calc.results["fermi_level"], "Fermi level", f"{calc.results['fermi_level']:.3f} eV")


def add_gap(report: Report, calc: Any, where: str) -> None:
    """Unlike ASE's ``bandgap``, this takes a spin channel that is all full or all empty."""
    spins, points = range(calc.get_number_of_spins()), range(len(calc.get_ibz_k_points()))
    levels = np.array([[calc.get_eigenvalues(k, spin) for k in points] for spin in spins]) - calc.get_fermi_level()
    below = levels < 0
    if below.all() or not below.any():
        report.add("gap", None, "Gap", "unknown without an empty band")
        return
    tops, bottoms = np.where(below, levels, -np.inf).max(axis=2), np.where(below, np.inf, levels).min(axis=2)
    if np.ptp(below.sum(axis=2), axis=1).any():
        report.add("gap", 0.0, "Gap", "none: a band crosses the Fermi level")
        report.add("direct_gap", 0.0)
        return
    gap, direct = bottoms.min() - tops.max(), (bottoms.min(axis=0) - tops.max(axis=0)).min()
    kind = "" if len(points) == 1 else ", direct" if direct - gap < 1e-4 else f", indirect; direct {direct:.3f} eV"
    report.add("gap", gap, "Gap", f"{gap:.3f} eV {where}{kind}")
    report.add("direct_gap", direct)


def add_populations(report: Report, job: Job) -> None:
    populations = job.calc.get_lowdin_populations()
    charges, moments, spilling = populations.charges, populations.moments, populations.spilling
    magnetic = job.calc.resolved_parameters["spinpol"]
    report.add("lowdin_charges", charges, "Löwdin charges", by_atom(job, charges))
    report.add("lowdin_moments", moments, "Löwdin moments" * magnetic, by_atom(job, moments))
    report.add("spilling", spilling, "Spilling", f"{spilling:.1%} of the electrons are in no atomic orbital")


def by_atom(job: Job, values: Real) -> str:
    return ", ".join(
        f"{symbol} {moment_text(value, 3)}" for symbol, value in zip(job.atoms.symbols, values, strict=True)
    )
