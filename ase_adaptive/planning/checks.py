"""Structures that cannot be treated, and combinations of structure and settings that are probably a mistake."""

from collections.abc import Iterator, Mapping

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError
from ase.data import chemical_symbols

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters import Settings, is_path
from ase_adaptive.planning.sampling import MeshChoice, PointList, resolve_kpts
from ase_adaptive.planning.vacuum import cell_heights, finite_axes, outer_gaps, separable_axes, vacuum_gaps
from ase_adaptive.warnings import (
    ChargedMoleculeWarning,
    ChargedSlabWarning,
    CoarseMeshWarning,
    CutStructureWarning,
    IgnoredChargesWarning,
    ThinVacuumWarning,
    WastedKPointsWarning,
)

# Å. Well below the shortest bond (H₂, 0.74), so that a dissociation curve can still climb the repulsive wall.
MINIMUM_DISTANCE = 0.25
# Å. Further out, rounding blurs a position by more than a calculation may notice.
MAXIMUM_COORDINATE = 1e8
# Occupancies and charges come from files with few digits.
ROUNDING = 0.005
# Å⁻¹. Nobody means a wider spacing, and its inverse is one that people do mean.
WIDEST_SPACING = 1.0
AXIS_NAMES = ("first", "second", "third")


def check_atoms(atoms: Atoms | None) -> None:
    """Raise CalculatorSetupError, with the remedy, unless a calculation on these atoms makes sense."""
    if atoms is not None and not isinstance(atoms, Atoms):
        raise CalculatorSetupError(f"Expected one Atoms object, not a {type(atoms).__name__}.")
    if atoms is None or len(atoms) == 0:
        raise CalculatorSetupError("There are no atoms. Attach the calculator to a structure: atoms.calc = calc.")
    _check_finite(atoms)
    _check_extent(atoms)
    _check_species(atoms)
    if (shape := atoms.get_initial_magnetic_moments().shape[1:]) not in ((), (3,)):
        raise CalculatorSetupError(
            f"Each initial magnetic moment has the shape {shape}. Clear them with "
            "atoms.set_initial_magnetic_moments(None), then set one signed number or one vector for each atom."
        )
    _check_overlap(atoms.positions, _compact_cell(atoms))


def _check_finite(atoms: Atoms) -> None:
    if not np.isfinite(atoms.cell.array).all():
        raise CalculatorSetupError("The cell holds NaN or infinity. Check the step or the file that produced it.")
    for name, array in ("position", atoms.positions), ("initial moment", atoms.get_initial_magnetic_moments()):
        bad = np.argwhere(~np.isfinite(array))
        if len(bad):
            raise CalculatorSetupError(
                f"The {name} of atom {bad[0, 0]} is NaN or infinite. Check the step or the file that produced it."
            )


def _check_extent(atoms: Atoms) -> None:
    for name, vectors in ("Cell vector", atoms.cell.array), ("Atom", atoms.positions):
        reach = abs(vectors).max(axis=1)
        if reach.max() > MAXIMUM_COORDINATE:
            raise CalculatorSetupError(
                f"{name} {reach.argmax()} has a coordinate of {reach.max():.3g} Å, too large to calculate with. "
                "Check the unit, or the step or the file that produced it."
            )


def _check_species(atoms: Atoms) -> None:
    unknown = np.flatnonzero((atoms.numbers < 1) | (atoms.numbers >= len(chemical_symbols)))
    if len(unknown):
        raise CalculatorSetupError(
            f"Atom {unknown[0]} has atomic number {atoms.numbers[unknown[0]]}, which is no element. "
            "Give it one, or delete placeholders (X) with del atoms[atoms.numbers == 0]."
        )
    sites = atoms.info.get("occupancy")  # ASE's CIF reader keeps each site's majority species, and the truth here
    for site in sites.values() if isinstance(sites, Mapping) else ():
        if isinstance(site, Mapping) and _is_partial(site):
            raise CalculatorSetupError(
                f"The structure has a partially occupied site, {dict(site)}. Build an ordered supercell with "
                'whole atoms, then del atoms.info["occupancy"].'
            )


def _is_partial(site: Mapping[str, object]) -> bool:
    # A CIF writes "." or "?" for an occupancy that it does not state.
    shares = [share for share in site.values() if isinstance(share, int | float)]
    return bool(shares) and (abs(max(shares) - 1) > ROUNDING or sum(shares) > 1 + ROUNDING)


def _compact_cell(atoms: Atoms) -> Real:
    """Vectors of the same lattice, with faces so far apart that rounding finds any image within MINIMUM_DISTANCE."""
    cell = atoms.cell.array
    if atoms.cell.rank < 3:
        raise CalculatorSetupError(
            f"Plane waves need three cell vectors, also along open axes, and this cell has {atoms.cell.rank}. "
            "Call atoms.center(vacuum=5.0) for a molecule, or atoms.center(vacuum=7.5, axis=2) for a slab."
        )
    if abs(np.linalg.det(cell)) > MINIMUM_DISTANCE**3:
        if cell_heights(cell).min() <= 2 * MINIMUM_DISTANCE:  # flat, or just a very oblique choice of vectors
            cell = atoms.cell.minkowski_reduce()[0].array
        if cell_heights(cell).min() > 2 * MINIMUM_DISTANCE:
            return cell
    raise CalculatorSetupError(
        f"The cell is flat: its volume is {atoms.cell.volume:.3g} Å³, and its vectors are nearly in one plane or "
        "very short. Give three independent vectors in Å, or call atoms.center(vacuum=...)."
    )


def _check_overlap(positions: Real, cell: Real) -> None:
    """Sort the atoms along the longest axis, and compare each with those that follow until all are out of reach."""
    heights = cell_heights(cell)
    axis = heights.argmax()
    reduced = positions @ np.linalg.inv(cell) % 1
    order = reduced[:, axis].argsort()
    count = len(order)
    twice = np.concatenate([reduced[order], reduced[order] + np.eye(3)[axis]])
    for lag in range(1, count):
        steps = twice[lag : lag + count] - twice[:count]
        if steps[:, axis].min() * heights[axis] > MINIMUM_DISTANCE:
            return
        distances = np.linalg.norm((steps - np.rint(steps)) @ cell, axis=1)
        closest = distances.argmin()
        if distances[closest] < MINIMUM_DISTANCE:
            i, j = sorted((order[closest], order[(closest + lag) % count]))
            direct = np.linalg.norm(positions[i] - positions[j]) < MINIMUM_DISTANCE
            raise CalculatorSetupError(
                f"Atoms {i} and {j} overlap: they are {distances[closest]:.3f} Å apart"
                + (". Move or delete one." if direct else " across the boundary. Delete one, or enlarge the cell.")
            )


def atoms_warnings(atoms: Atoms, settings: Settings) -> list[Warning]:
    """What is allowed but probably not meant, for atoms that passed `check_atoms`."""
    return [*_box_warnings(atoms, settings), *_charge_warnings(atoms, settings), *_sampling_warnings(atoms, settings)]


def _box_warnings(atoms: Atoms, settings: Settings) -> Iterator[Warning]:
    """Along an open axis the positions say where the structure ends, so the outer gap counts, not the widest."""
    gaps, needed = outer_gaps(atoms)
    widest = vacuum_gaps(atoms)[0]
    remedy = "Enlarge it with atoms.center(vacuum=...), or set atoms.pbc if the structure is periodic."
    if (cut := ~atoms.pbc & (gaps <= 0)).any():
        yield CutStructureWarning(
            f"The structure is cut by its box along {_axes(cut)}: it is longer than the cell. {remedy}"
        )
    wanted = {"isolated": 3, "dipole": 1}.get(settings.electrostatics, 0)
    cut_on_request = separable_axes(atoms) & ~finite_axes(atoms) & (finite_axes(atoms).sum() < wanted)
    if (thin := (~atoms.pbc & ~cut & (gaps < needed)) | cut_on_request).any():
        is_split = (thin & ~atoms.pbc & (widest > gaps + 1e-6)).any()
        yield ThinVacuumWarning(
            f"There is little vacuum along {_axes(thin)}: the cell leaves "
            f"{np.where(atoms.pbc, widest, gaps)[thin].min():.1f} Å between the atoms and their images. "
            + ("A wider gap lies inside the structure, so its parts meet through the boundary. " if is_split else "")
            + remedy
        )


def _charge_warnings(atoms: Atoms, settings: Settings) -> Iterator[Warning]:
    charges = atoms.get_initial_charges()
    if charges.any() and abs(charges.sum() - settings.charge) > ROUNDING:
        yield IgnoredChargesWarning(
            f"The initial charges of the atoms sum to {charges.sum():g}, but they are ignored: "
            f"charge={settings.charge:g} sets the number of electrons. Change charge if the sum is what you want."
        )
    open_axes = np.count_nonzero(separable_axes(atoms))
    if settings.charge and open_axes in (1, 2):
        yield ChargedSlabWarning(
            f"The energy of a charged {'slab' if open_axes == 1 else 'wire'} does not converge as the vacuum grows, "
            "since the compensating background fills it. Compare energies only at one cell and one charge."
        )
    if settings.charge and open_axes == 3 and settings.electrostatics == "auto" and atoms.pbc.any():
        yield ChargedMoleculeWarning(
            "The charged molecule is in a periodic box, where its images and the background shift its energy by "
            "electronvolts. Pass electrostatics='isolated', or 'periodic' if that is what you want."
        )


def _sampling_warnings(atoms: Atoms, settings: Settings) -> Iterator[Warning]:
    if is_path(settings.kpts):
        return
    match resolve_kpts(settings.kpts, atoms):
        case MeshChoice(size=size):
            sampled = np.array(size) > 1
        case PointList(points=points):
            sampled = np.ptp(points, axis=0) > 0
    if (wasted := sampled & ~atoms.pbc).any():
        yield WastedKPointsWarning(
            f"kpts has several points along {_axes(wasted)}, where the structure is not periodic. One is enough."
        )
    if isinstance(settings.kpts, dict) and not finite_axes(atoms).all():
        given, other = ("spacing", "density") if "spacing" in settings.kpts else ("density", "spacing")
        value = settings.kpts.get(given)
        if value and (value if given == "spacing" else 1 / value) > WIDEST_SPACING:
            yield CoarseMeshWarning(
                f"kpts asks for a {given} of {value:g}, which gives a very coarse mesh. A density, or a single number, "
                f"is in points per Å⁻¹, and a spacing is its inverse. Did you mean kpts={{'{other}': {value:g}}}?"
            )


def _axes(chosen: np.ndarray) -> str:
    *others, last = (AXIS_NAMES[axis] for axis in np.flatnonzero(chosen))
    return f"the {', '.join(others)} and {last} axes" if others else f"the {last} axis"
