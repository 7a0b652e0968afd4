"""Reports a plan's choices as ``resolved_parameters``, in eV and Å. The choices are made in ``choices/``."""

from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from ase_adaptive.planning.choices.electrons import is_polarised
from ase_adaptive.planning.plan import Plan
from ase_adaptive.planning.sampling import PointList
from ase_adaptive.version import __version__

# These reach trajectories and databases.
FIXING_THE_PHYSICS = (
    "protocol",
    "xc",
    "exchange",
    "pseudopotentials",
    "ecut",
    "ecut_density",
    "kpts",
    "gpts",
    "smearing",
    "spinpol",
    "spinorbit",
    "fixmagmom",
    "electrostatics",
    "version",
)


def resolved_parameters(plan: Plan) -> dict[str, Any]:
    settings, choices, symmetry, kpoints = plan.settings, plan.choices, plan.crystal.symmetry, plan.crystal.kpoints
    smearing = settings.smearing
    return {
        "protocol": settings.protocol,
        "xc": settings.xc,
        **_exchange(plan),
        "pseudopotentials": _pseudopotentials(plan),
        "ecut": settings.ecut or float(choices.ecut * Hartree),
        "ecut_density": settings.ecut_density or float(choices.ecut_density * Hartree),
        "kpts": _kpts(plan),
        "gpts": [int(size) for size in choices.shape],
        "smearing": smearing and [smearing.name, smearing.width, *([smearing.order] if smearing.order else [])],
        "spinpol": is_polarised(choices.spin, choices.moments),
        **({"spinorbit": choices.spin.spin_orbit} if choices.spin.has_spinors else {}),
        "fixmagmom": False if choices.filling.moment is None else choices.filling.moment,
        "electrostatics": choices.electrostatics,
        "nbands": settings.nbands or choices.bands,
        "electrons": float(choices.filling.electrons),
        "irreducible_kpoints": len(kpoints),
        "symmetry_operations": len(symmetry),
        "threads": plan.threads,
        "ranks": plan.ranks.size,
        "version": __version__,
    }


def _exchange(plan: Plan) -> dict[str, dict[str, Any]]:
    """Only a hybrid has the key."""
    if (exchange := plan.choices.exchange) is None:
        return {}
    chosen = {"fraction": exchange.fraction, "omega": exchange.omega / Bohr, "qpts": list(exchange.mesh)}
    return {"exchange": chosen | {"ecut": float(exchange.ecut * Hartree), "singularity": exchange.singularity}}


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
