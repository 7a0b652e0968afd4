"""From the `kpts` keyword and the atoms to a mesh, a list of points or a band path, with ASE's meaning."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import InputError, kpts2sizeandoffsets

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters import is_path, normalise
from ase_adaptive.planning.mesh_symmetry import symmetric_size
from ase_adaptive.planning.vacuum import finite_axes, vacuum_axes
from ase_adaptive.warnings import BandPathWarning

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath

DEFAULT_SPACING = 0.2  # Å⁻¹, 2π included
# More than this is a slip, and would fill the memory before any estimate could refuse it.
MAXIMUM_KPOINTS = 10**6
# A path that was laid out before a relaxation still serves after it.
PATH_STRAIN = 0.15


@dataclass(frozen=True)
class MeshChoice:
    """The points `monkhorst_pack(size) + offset`."""

    size: tuple[int, int, int]
    offset: tuple[float, float, float]
    automatic: bool  # the size depends on the cell
    reason: str  # for the log


@dataclass(frozen=True, eq=False)
class PointList:
    points: Real  # (n, 3), reduced, of equal weight


@dataclass(frozen=True, eq=False)
class PathChoice:
    path: BandPath


def resolve_kpts(kpts: Any, atoms: Atoms) -> MeshChoice | PointList | PathChoice:
    """What `kpts`, in any of its forms, means for these atoms."""
    kpts = normalise({"kpts": kpts})["kpts"]
    if kpts is None:
        return _default_mesh(atoms)
    if is_path(kpts):
        return PathChoice(_band_path(kpts, atoms))
    if isinstance(kpts, dict) and "spacing" in kpts:
        return _spaced_mesh(kpts, atoms)
    if isinstance(kpts, dict):
        automatic = "density" in kpts
        return _mesh(kpts, atoms, automatic, f"{kpts['density']:g} points per Å⁻¹" if automatic else "as given")
    if isinstance(kpts[0], int):
        return _mesh({"size": kpts}, atoms, False, "as given")
    return PointList(np.array(kpts))


def _default_mesh(atoms: Atoms) -> MeshChoice:
    vacuum = np.array(vacuum_axes(atoms))
    size, _ = kpts2sizeandoffsets(density=1 / DEFAULT_SPACING, atoms=atoms)
    if (vacuum | ~atoms.pbc).all():
        reason = "Γ alone, since every axis is open or crosses vacuum"
    else:
        reason = f"Γ-centred, spacing at most {DEFAULT_SPACING} Å⁻¹"
        if (vacuum | ~atoms.pbc).any():
            reason += "; one point where an axis is open or crosses vacuum"
    return _mesh({"size": np.where(vacuum, 1, size), "gamma": True}, atoms, True, reason)


def _spaced_mesh(options: Mapping[str, Any], atoms: Atoms) -> MeshChoice:
    """Like the default, but with sizes raised where the lattice's symmetry needs equal ones."""
    spacing, gamma = max(options["spacing"], 1 / MAXIMUM_KPOINTS), options.get("gamma", True)
    size, _ = kpts2sizeandoffsets(density=1 / spacing, even=options.get("even"), atoms=atoms)
    size = symmetric_size(np.where(finite_axes(atoms), 1, size), atoms)
    reason = f"{'Γ-centred' if gamma else 'avoiding Γ'}, spacing at most {spacing:g} Å⁻¹"
    return _mesh({"size": size, "gamma": gamma}, atoms, True, reason)


def _mesh(options: Mapping[str, Any], atoms: Atoms, automatic: bool, reason: str) -> MeshChoice:
    size, offset = kpts2sizeandoffsets(atoms=atoms, **options)
    a, b, c = map(int, size)
    if prod((a, b, c)) > MAXIMUM_KPOINTS:
        raise InputError(f"A {a}×{b}×{c} mesh has more than {MAXIMUM_KPOINTS:,} k-points. Give a smaller kpts.")
    x, y, z = map(float, offset)
    return MeshChoice((a, b, c), (x, y, z), automatic, reason)


def _band_path(kpts: Mapping[str, Any], atoms: Atoms) -> BandPath:
    from ase.dft.kpoints import BandPath  # brings in scipy, which a mesh does not need

    try:
        if "labelseq" in kpts:
            _warn_of_other_lattice(np.array(kpts["cell"]), atoms)
            return BandPath(kpts["cell"], kpts["kpts"], kpts["special_points"], kpts["labelseq"])
        return atoms.cell.bandpath(pbc=atoms.pbc, **kpts)
    except KeyError as error:
        raise InputError(
            f"The path in kpts has a point {error} that this cell lacks. See atoms.cell.bandpath().special_points."
        ) from error
    except (IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"ASE cannot lay out the path in kpts: {error}") from error


def _warn_of_other_lattice(cell: Real, atoms: Atoms) -> None:
    axes = ~finite_axes(atoms)
    theirs, ours = (vectors[axes] @ vectors[axes].T for vectors in (cell, atoms.cell.array))
    if axes.any() and abs(np.sqrt(abs(np.linalg.eigvals(np.linalg.solve(ours, theirs)))) - 1).max() > PATH_STRAIN:
        warnings.warn(
            "The band path was made for another lattice, so its labels name other points of this one. Make it with "
            "atoms.cell.bandpath().",
            BandPathWarning,
            stacklevel=2,
        )
