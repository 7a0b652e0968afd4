"""What a calculation checks before it plans: that its files can be written, and that the ranks have the same atoms."""

from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError, InputError

from ase_adaptive.planning.checks import check_atoms
from ase_adaptive.planning.magnetism import has_own_moments
from ase_adaptive.planning.reuse import same_geometry
from ase_adaptive.runtime.files import check_replaceable
from ase_adaptive.runtime.ranks import Ranks

# Å. Ranks on unlike processors may round an optimiser's step differently.
SAME_ON_ALL_RANKS = 1e-8


def check_writable(txt: Any, checkpoint: Path | None) -> None:
    if checkpoint is not None and isinstance(txt, Path) and txt.resolve() == checkpoint.resolve():
        raise InputError(f"txt and checkpoint are the same file, {txt}. Give each its own.")
    probes = [("txt", txt, lambda path: path.open("a").close()), ("checkpoint", checkpoint, check_replaceable)]
    for name, path, probe in probes:
        try:
            if isinstance(path, Path):
                probe(path)
        except OSError as error:
            raise InputError(
                f"{name} is {path}, which cannot be written: {error.strerror}. Give a file in a folder that exists "
                "and that you may write to."
            ) from None


def agreed_atoms(atoms: Atoms, ranks: Ranks) -> Atoms:
    """The first rank's atoms. Sums over different structures would give plausible nonsense."""
    if ranks.size == 1 or atoms is None:
        return atoms
    own = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    own.set_initial_magnetic_moments(atoms.arrays.get("initial_magmoms"))
    first = ranks.broadcast(own)
    if not all(ranks.gather(same_geometry(first, own, SAME_ON_ALL_RANKS))):
        check_atoms(first)  # NaN equals nothing, but has a better message
        raise CalculatorSetupError(
            "The MPI ranks have different atoms. Seed random numbers alike on all of them; or, if each is to have "
            "its own structure, as in a parallel NEB, give each calculator its own communicator."
        )
    agreed = atoms.copy()
    agreed.positions, agreed.cell = first.positions, first.cell
    if has_own_moments(first) != has_own_moments(own):  # zeros on one rank, and none on another
        agreed.set_initial_magnetic_moments(first.arrays.get("initial_magmoms"))
    return agreed
