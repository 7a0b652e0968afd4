"""From atoms, keywords and choices to a Kohn-Sham model."""

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.basis.basis import Basis
from ase_adaptive.basis.grid import Grid
from ase_adaptive.choices import Choices
from ase_adaptive.crystal.kpoints import KPoints, Mesh, listed
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry, find_symmetry, no_symmetry
from ase_adaptive.model import Model
from ase_adaptive.parallel import Ranks, Team
from ase_adaptive.parameters import Settings
from ase_adaptive.sampling import PointList
from ase_adaptive.terms.base import Term
from ase_adaptive.terms.dipole_layer import DipoleLayer
from ase_adaptive.terms.isolation import Isolation
from ase_adaptive.vacuum import vacuum_cuts
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.builtin import with_published_digits

Crystal = tuple[Structure, Symmetry, KPoints]


def analyse(atoms: Atoms, settings: Settings, choices: Choices) -> Crystal:
    """The symmetry and the irreducible k-points. Allocates nothing large."""
    cell = atoms.cell.array / Bohr
    structure = Structure(cell, np.linalg.solve(atoms.cell.array.T, atoms.positions.T).T, choices.pseudos)
    if isinstance(choices.kpts, PointList):
        return structure, no_symmetry(structure), listed(choices.kpts.points)
    mesh, symmetry = Mesh(choices.kpts.size, choices.kpts.offset), no_symmetry(structure)
    if settings.symmetry:
        hubbard = [tuple((s.shell, s.u) for s in choices.hubbard if s.atom == atom) for atom in range(len(atoms))]
        labels = list(zip(choices.pseudos, choices.moments.tolist(), hubbard, strict=True))
        symmetry, structure = find_symmetry(structure, labels, choices.shape, mesh.is_kept_by, _cuts(atoms, choices))
    return structure, symmetry, mesh.reduced(symmetry.rotations)


def assemble(
    atoms: Atoms,
    settings: Settings,
    choices: Choices,
    crystal: Crystal,
    team: Team,
    ranks: Ranks,
    earlier: Basis | None = None,
) -> Model:
    """An earlier basis, or its grid, is used again if it still fits."""
    structure, symmetry, kpoints = crystal
    same_grid = earlier is not None and (earlier.ecut, earlier.grid.shape) == (choices.ecut, choices.shape)
    if earlier is not None and same_grid and abs(earlier.grid.cell - structure.cell).max() < 1e-13:
        grid = earlier.grid
    else:
        grid = Grid.holding(structure.cell, choices.shape, 2 * np.sqrt(2 * choices.ecut))
    single = settings.precision == "mixed"
    basis = Basis(
        grid, choices.ecut, kpoints, choices.spins, symmetry.inversion_centre, choices.bands, single, team, ranks
    )
    if earlier is not None and _equivalent(earlier, basis):
        basis = earlier

    sites, cuts = Sites(grid, structure), _cuts(atoms, choices)
    corrections: list[Term] = []
    if choices.electrostatics == "isolated":
        corrections.append(Isolation(sites, np.array(list(cuts.values()))))
    if choices.dipole_axis is not None:
        corrections.append(DipoleLayer(sites, choices.dipole_axis, cuts[choices.dipole_axis]))
    functional, smoothing = get_functional(settings.xc), settings.ecut_smoothing / Hartree
    if any(pseudo.tabulated for pseudo in choices.pseudos):  # so that total energies are those of pw.x
        functional = with_published_digits(functional)
    return Model(sites, symmetry, basis, choices.filling, functional, smoothing, choices.hubbard, corrections)


def _cuts(atoms: Atoms, choices: Choices) -> dict[int, float]:
    """The axes along which the electrostatics has no images, and where the structure ends along each."""
    cuts = enumerate(vacuum_cuts(atoms).tolist())
    return {axis: cut for axis, cut in cuts if choices.electrostatics == "isolated" or axis == choices.dipole_axis}


def _equivalent(a: Basis, b: Basis) -> bool:
    return (
        (a.grid, a.spins, a.single, a.team, a.ranks) == (b.grid, b.spins, b.single, b.team, b.ranks)
        and np.array_equal(a.kpoints.points, b.kpoints.points)
        and np.array_equal(a.kpoints.all_points, b.kpoints.all_points)
        and np.array_equal(a.kpoints.representatives, b.kpoints.representatives)
        and np.array_equal(np.asarray(a.inversion_centre), np.asarray(b.inversion_centre))
    )
