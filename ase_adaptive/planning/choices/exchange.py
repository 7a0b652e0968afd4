"""The exact exchange of a hybrid functional, from its name and the keyword ``exchange``."""

from ase import Atoms
from ase.units import Bohr, Hartree

from ase_adaptive.errors import BadInput
from ase_adaptive.exchange.definition import Exchange
from ase_adaptive.parameters import Settings
from ase_adaptive.planning.sampling import MeshChoice, PointList
from ase_adaptive.planning.vacuum import finite_axes
from ase_adaptive.xc.hybrids import HYBRIDS, is_hybrid


def choose_exchange(atoms: Atoms, settings: Settings, kpts: MeshChoice | PointList, ecut: float) -> Exchange | None:
    if not is_hybrid(settings.xc):
        return None
    hybrid, given = HYBRIDS[settings.xc], settings.exchange or {}
    if isinstance(kpts, PointList) and len(kpts.points) > 1:
        raise BadInput(
            f"xc={settings.xc!r} sums over the differences of k-points, so it needs a mesh and not a list. Give kpts "
            "as three sizes, and ask for the listed points afterwards, with calc.fixed_density(kpts=...)."
        )
    size = kpts.size if isinstance(kpts, MeshChoice) else (1, 1, 1)
    a, b, c = mesh = given.get("qpts", size)
    if any(points % part for points, part in zip(size, mesh, strict=True)):
        raise BadInput(
            f"The exchange's qpts={tuple(mesh)} is no sub-mesh of the k-points, {tuple(size)}. Each of its sizes must "
            "divide that of the mesh."
        )
    pair_ecut = min(given["ecut"] / Hartree, 4 * ecut) if "ecut" in given else 4 * ecut
    if pair_ecut < ecut * (1 - 1e-9):
        raise BadInput(
            f"The exchange's ecut={given['ecut']:g} eV is below the orbitals' {ecut * Hartree:.0f} eV. Give from 1 to "
            "4 times that, or leave it out."
        )
    return Exchange(
        fraction=given.get("fraction", hybrid.fraction),
        omega=given["omega"] * Bohr if "omega" in given else hybrid.omega,
        mesh=(a, b, c),
        ecut=pair_ecut,
        singularity=given.get("singularity", "wigner-seitz" if finite_axes(atoms).any() else "extrapolated"),
    )
