"""The k-points, the FFT grid and the number of plane waves."""

import math
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from ase_adaptive.basis.grid import Shape, default_shape, smallest_shape, sphere_extent
from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.errors import BadInput
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters import Settings, is_path
from ase_adaptive.planning.sampling import MeshChoice, PointList, resolve_kpts
from ase_adaptive.planning.vacuum import finite_axes
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.cutoff import cutoff_against_ringing
from ase_adaptive.xc import get_functional

# Å. More than the displacements of finite differences and frozen phonons.
NEARLY_SYMMETRIC = 0.05
# An automatic mesh and grid are held up to this principal strain, so that an equation of state is smooth.
HELD_STRAIN = 0.08
# Far past any memory. Even finding the size of a longer one would take too long.
LONGEST_GRID = 10**7
# A meta-GGA varies sharply where α does. It gets this many times the points along each axis, for smooth forces.
TAU_REFINEMENT = 1.5


@dataclass(frozen=True, eq=False)
class KeptChoices:
    """Automatic choices from an earlier cell of the same atoms. One that is None is made afresh."""

    first_cell: Real
    kpts: MeshChoice | PointList | None
    shape: Shape | None


def kept_for(cell: Real, kept: KeptChoices | None) -> KeptChoices:
    """What still holds for this cell."""
    if kept is not None:
        stretches = np.linalg.svd(np.linalg.solve(kept.first_cell, cell), compute_uv=False)
        if abs(stretches - 1).max() <= HELD_STRAIN:
            return kept
    return KeptChoices(cell, None, None)


def mesh_still_serves(mesh: MeshChoice | PointList, atoms: Atoms, settings: Settings) -> bool:
    """False once atoms have filled the vacuum along an axis, which then needs many more points."""
    fresh = choose_kpts(atoms, settings, KeptChoices(atoms.cell.array / Bohr, None, None))
    if isinstance(mesh, PointList) or isinstance(fresh, PointList):
        return True
    return all(new <= (1 + 2 * HELD_STRAIN) * old + 1.5 for new, old in zip(fresh.size, mesh.size, strict=True))


def choose_kpts(atoms: Atoms, settings: Settings, kept: KeptChoices) -> MeshChoice | PointList:
    on_path = is_path(settings.kpts)  # a path never feeds a density
    fresh = resolve_kpts(None if on_path else settings.kpts, atoms)
    assert isinstance(fresh, MeshChoice | PointList)
    return kept.kpts if kept.kpts and isinstance(fresh, MeshChoice) and fresh.automatic else fresh


def choose_density_cutoff(ecut: float, settings: Settings, pseudos: tuple[Pseudopotential, ...]) -> float:
    """What the data sets need at their own cutoffs, scaled as ``ecut`` is to the highest of those."""
    if settings.ecut_density is not None:
        if settings.ecut_density / Hartree < 4 * ecut * (1 - 1e-6):
            raise BadInput(
                f"ecut_density={settings.ecut_density:g} eV cannot hold the density of orbitals with a cutoff of "
                f"{ecut * Hartree:g} eV. Give at least four times that, or leave it out."
            )
        return max(settings.ecut_density / Hartree, 4 * ecut)
    least = max(4 * ecut, *(pseudo.least_ecut_density for pseudo in pseudos))
    if get_functional(settings.xc).uses_tau:
        held = 4 * TAU_REFINEMENT**2 * ecut  # by the grid that it has anyway
        least = max([least, *(cutoff_against_ringing(p.core, held) for p in dict.fromkeys(pseudos) if p.core)])
    if all(pseudo.density_over_ecut == 4 for pseudo in pseudos):
        return least
    wanted = max(pseudo.density_over_ecut * pseudo.ecut for pseudo in pseudos)
    return max(ecut * wanted / max(pseudo.ecut for pseudo in pseudos), least)


def choose_shape(
    atoms: Atoms, cell: Real, ecut: float, ecut_density: float, settings: Settings, kept: KeptChoices
) -> Shape:
    radius, of_density = math.sqrt(2 * ecut), math.sqrt(2 * ecut_density)
    uses_tau = get_functional(settings.xc).uses_tau
    wanted = max(of_density, uses_tau * 2 * TAU_REFINEMENT * radius, math.sqrt(2 * (settings.ecut_xc or 0) / Hartree))
    if 2 * sphere_extent(cell, wanted).max() > LONGEST_GRID:
        raise BadInput(
            f"The FFT grid would have more than {LONGEST_GRID:,} points along an axis. Check that ecut is in eV and "
            "the cell in Å."
        )
    if settings.gpts is not None:
        if uses_tau and not _holds(settings.gpts, unaliased := smallest_shape(cell, 2 * radius)):
            raise BadInput(
                f"gpts={settings.gpts} is too coarse for a meta-GGA at this cutoff, which needs at least {unaliased}. "
                f"Leave gpts out to get {default_shape(cell, wanted)}."
            )
        least = tuple(int(width) + 1 for width in 2 * sphere_extent(cell, radius))
        if not _holds(settings.gpts, least):
            raise BadInput(
                f"gpts={settings.gpts} cannot hold the orbitals at this cutoff, which need at least {least}. "
                f"Leave gpts out to get {default_shape(cell, wanted)}."
            )
        return settings.gpts
    needed = smallest_shape(cell, of_density)
    # Strain and rounding never leave a grid larger than this, but a damaged restart file may claim one.
    largest = tuple(2 * size + 24 for size in smallest_shape(cell, wanted))
    if kept.shape and _holds(kept.shape, needed) and _holds(largest, kept.shape):
        return kept.shape
    return default_shape(cell, wanted, _divisions(atoms))


def _divisions(atoms: Atoms) -> list[int]:
    """For each axis, the number of parts into which the atoms of an element cut it, such as four in diamond.

    A grid with a multiple of that keeps the screw axes and glide planes. The test is loose, and blind to the origin and
    the order of the atoms, so a crystal and a slightly displaced copy get the same grid.
    """
    positions, divisions = atoms.get_scaled_positions(wrap=False), [1, 1, 1]
    for axis in np.flatnonzero(~finite_axes(atoms)):
        for number in set(atoms.numbers.tolist()):
            coordinates = positions[atoms.numbers == number, axis]
            for parts in (1, 2, 3, 4, 6):
                offsets = nearest_image(parts * (coordinates - coordinates[0])) / parts
                if np.ptp(offsets) * atoms.cell.lengths()[axis] < NEARLY_SYMMETRIC:
                    divisions[axis] = math.lcm(divisions[axis], parts)
                    break
    return divisions


def check_cutoff(cell: Real, ecut: float, bands: int, settings: Settings) -> None:
    plane_waves = abs(np.linalg.det(cell)) * (2 * ecut) ** 1.5 / (6 * np.pi**2)
    if plane_waves < 2 * bands + 8:
        raise BadInput(
            f"The cutoff of {ecut * Hartree:.0f} eV gives only about {plane_waves:.0f} plane waves, too few for "
            f"{bands} bands. Raise ecut or lower nbands, and check that the cell is in Å."
        )
    for name, width in settings.widths.items():
        if width >= ecut * Hartree:
            raise BadInput(f"{name} must be less than the cutoff, {ecut * Hartree:.0f} eV.")


def _holds(shape: Shape, least: Shape) -> bool:
    return all(have >= need for have, need in zip(shape, least, strict=True))
