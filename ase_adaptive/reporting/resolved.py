"""The choices made for the user, as plain values in eV and Å."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from ase import Atoms
from ase.symbols import string2symbols
from ase.units import Hartree

from ase_adaptive.ase_errors import ase_errors
from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import normalise
from ase_adaptive.plan import Plan
from ase_adaptive.pseudo.library import load_pseudopotentials
from ase_adaptive.sampling import PointList
from ase_adaptive.version import __version__

# These reach trajectories and databases.
FIXING_THE_PHYSICS = (
    "xc",
    "pseudopotentials",
    "ecut",
    "kpts",
    "gpts",
    "smearing",
    "spinpol",
    "fixmagmom",
    "electrostatics",
    "version",
)


def recommended_ecut(symbols: str | Iterable[str] | Atoms, pseudopotentials: Any = "gth", xc: str = "PBE") -> float:
    """The cutoff in eV that ``ecut=None`` would choose for all these elements together.

    ``symbols`` is a formula, a list of chemical symbols or an ``Atoms`` object.
    """
    keywords = normalise({"pseudopotentials": pseudopotentials, "xc": xc})
    with ase_errors():
        try:
            names = string2symbols(symbols) if isinstance(symbols, str) else list(getattr(symbols, "symbols", symbols))
        except (TypeError, ValueError):
            names = []
        if not names or not all(isinstance(name, str) for name in names):
            raise BadInput(f"Expected a formula such as 'SiO2' or a list of chemical symbols, not {symbols!r}.")
        pseudos = load_pseudopotentials(names, keywords["pseudopotentials"], keywords["xc"])
        return float(max(pseudo.ecut for pseudo in pseudos) * Hartree)


def resolved_parameters(plan: Plan, bands: int | None = None) -> dict[str, Any]:
    """``bands`` is the number that the SCF has come to, if it has begun."""
    settings, choices, (_, symmetry, kpoints) = plan.settings, plan.choices, plan.crystal
    smearing = settings.smearing
    return {
        "xc": settings.xc,
        "pseudopotentials": _pseudopotentials(plan),
        "ecut": settings.ecut or float(choices.ecut * Hartree),
        "kpts": _kpts(plan),
        "gpts": [int(size) for size in choices.shape],
        "smearing": smearing and [smearing.name, smearing.width, *([smearing.order] if smearing.order else [])],
        "spinpol": choices.spins == 2,
        "fixmagmom": False if choices.filling.moment is None else choices.filling.moment,
        "electrostatics": choices.electrostatics,
        "nbands": settings.nbands or bands or choices.bands,
        "electrons": float(choices.filling.electrons),
        "irreducible_kpoints": len(kpoints),
        "symmetry_operations": len(symmetry),
        "threads": plan.threads,
        "ranks": plan.ranks.size,
        "version": __version__,
    }


def _pseudopotentials(plan: Plan) -> dict[str, dict[str, Any]]:
    """By symbol, and by index for an atom that differs from the first of its element."""
    entries: dict[str, dict[str, Any]] = {}
    for atom, pseudo in enumerate(plan.choices.pseudos):
        entry = {"name": pseudo.name, "sha256": pseudo.digest, "valence": float(pseudo.valence)}
        if entries.setdefault(pseudo.symbol, entry) != entry:
            entries[str(atom)] = entry
    return entries


def _kpts(plan: Plan) -> dict[str, Any] | list[list[float]]:
    """In a form that the keyword takes."""
    kpts = plan.choices.kpts
    if isinstance(kpts, PointList):
        return kpts.points.tolist()
    shifted, even = np.array(kpts.offset) != 0, np.array(kpts.size) % 2 == 0
    if (shifted == even)[plan.atoms.pbc].all():
        return {"size": list(kpts.size), "gamma": True}
    return {"size": list(kpts.size), "gamma": False} if shifted.any() else {"size": list(kpts.size)}
