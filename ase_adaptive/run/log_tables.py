"""The log's tables of the cell, the atoms, the forces and the stress, in eV and Å."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from ase import Atoms
from ase.units import GPa

from ase_adaptive.numerics.arrays import Real


def cell_lines(atoms: Atoms) -> list[str]:
    lengths = ", ".join(f"{length:.4f}" for length in atoms.cell.lengths())
    angles = ", ".join(f"{angle:.2f}°" for angle in atoms.cell.angles())
    vectors = zip(atoms.cell.array, atoms.pbc, strict=True)
    return [
        f"Cell in Å: lengths {lengths}; angles {angles}; volume {atoms.cell.volume:.3f} Å³",
        *(f"  {'periodic' if periodic else 'open':9}{_numbers(vector)}" for vector, periodic in vectors),
    ]


def position_lines(atoms: Atoms) -> list[str]:
    return ["Positions in Å:", *_atom_lines(atoms, atoms.positions)]


def force_lines(atoms: Atoms, forces: Real) -> list[str]:
    """Each atom's whole force, and the largest of what the constraints leave, which is what an optimiser sees."""
    free = _constrained(atoms, forces)
    is_changed = abs(free - forces).max(axis=1) > 1e-9
    rows = zip(_atom_lines(atoms, forces), is_changed, strict=True)
    largest = f"{np.linalg.norm(free, axis=1).max():.4f} eV/Å" + ", after the constraints" * bool(is_changed.any())
    return [
        "Forces in eV/Å:",
        *(line + "  constrained" * bool(changed) for line, changed in rows),
        f"  {'Largest force':16}{largest}",
    ]


def stress_lines(voigt: Real) -> list[str]:
    return [
        "Stress in GPa (xx, yy, zz, yz, xz, xy):",
        f"  {_numbers(voigt / GPa, 4)}",
        f"  {'Pressure':16}{-voigt[:3].mean() / GPa:z.4f} GPa",
    ]


def moment_text(moment: Real | float, decimals: int) -> str:
    """A number, or a vector in brackets."""
    text = ", ".join(f"{part:z.{decimals}f}" for part in np.ravel(moment))
    return f"({text})" if np.ndim(moment) else text


def _constrained(atoms: Atoms, forces: Real) -> Real:
    atoms, free = atoms.copy(), forces.copy()
    for constraint in atoms.constraints:
        with suppress(Exception):  # a faulty constraint is for ASE to report, and no reason to lose the result
            constraint.adjust_forces(atoms, free)
    return free


def _atom_lines(atoms: Atoms, vectors: Real) -> list[str]:
    rows = enumerate(zip(atoms.symbols, vectors, strict=True))
    return [f"{index:6}  {symbol:3}{_numbers(vector)}" for index, (symbol, vector) in rows]


def _numbers(values: Iterable[float], decimals: int = 6) -> str:
    return "".join(f" {value:z{decimals + 6}.{decimals}f}" for value in values)
