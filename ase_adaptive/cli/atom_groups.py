"""The sets of atoms that `bands` and `dos` project on."""

from ase_adaptive.cli.job import Job
from ase_adaptive.jobs.structure import select


def atom_groups(job: Job) -> dict[str, list[int]]:
    """From a label to its atoms: those of --atoms, or else the elements."""
    atoms, chosen = job.atoms, job.arguments.atoms
    groups = {}
    for name in dict.fromkeys(atoms.symbols) if chosen is None else map(str.strip, chosen.split(",")):
        members = select(atoms, name)
        formula = "".join(dict.fromkeys(atoms.symbols[members]))
        groups[f"{formula}[{name}]" if name[0].isdigit() else formula] = members
    return groups
