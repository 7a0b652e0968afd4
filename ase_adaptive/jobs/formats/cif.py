"""The crystal that a CIF or a magnetic CIF describes, checked against the file's own formula."""

import re
import warnings
from collections import Counter

import numpy as np
from ase import Atoms
from ase.cell import Cell

from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.jobs.formats.cif_symmetry import Operation, possible_groups
from ase_adaptive.jobs.formats.cif_syntax import Block, first, number, parse
from ase_adaptive.jobs.formats.elements import ELEMENTS, possible_elements

CELL = [f"_cell_{name}" for name in ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")]
# Å. Images of a site this near each other are one atom, as those of (0.333, 0.667, z) are.
SAME_SITE = 0.05
DEUTERIUM_MASS = 2.01355
WATER = re.compile(r"(?i)wat|o-?h|ow")


def blocks(text: str) -> list[Block]:
    """Those with a structure."""
    return [block for block in parse(text) if first(block, "_atom_site_fract_x", "_atom_site_cartn_x")]


def read(block: Block) -> Atoms:
    if any(re.match("_cell_wave_vector|_atom_site_.*fourier|_space_group_symop_.*ssg", tag) for tag in block):
        raise ValueError("it is a modulated structure, which has no cell; build a commensurate supercell")
    formulas = _formulas(block)
    sites = _sites(block, formulas)
    crystals = [sites]
    if sites.cell.rank == 3:
        crystals = [_expanded(sites, group) for group in possible_groups(block, sites.cell.array)]
    agreeing = [atoms for atoms in crystals if not formulas or any(_agrees(atoms, f, block) for f in formulas)]
    atoms = (agreeing or crystals)[0]
    is_ordered = all(abs(sum(site.values()) - 1) < 0.01 for site in atoms.info.get("occupancy", {}).values())
    if not agreeing and is_ordered:
        units = "".join(f" with Z = {z}" for z in first(block, "_cell_formula_units_z"))
        warnings.warn(
            f"The CIF's formula is {block['_chemical_formula_sum'][0]}{units}, but its sites and symmetry give "
            f"{atoms.get_chemical_formula()}, which is what is calculated. Atoms, often hydrogen, may be missing.",
            stacklevel=2,
        )
    elif len(agreeing) > 1:
        warnings.warn(
            f"The CIF's space group has two origins. The first is taken, and gives {atoms.get_chemical_formula()}. "
            "Add :1 or :2 to the group's name.",
            stacklevel=2,
        )
    return atoms


def _sites(block: Block, formulas: list[Counter[str]]) -> Atoms:
    cell = Cell.new()
    if first(block, *CELL) or first(block, "_atom_site_fract_x"):
        if missing := [tag for tag in CELL if not first(block, tag)]:
            raise ValueError(f"it lacks {missing[0]}")
        cell = Cell.fromcellpar([number(block[tag][0]) for tag in CELL])
    symbols = _symbols(block, formulas)
    sites = Atoms(["H" if symbol == "D" else symbol for symbol in symbols], cell=cell, pbc=cell.rank == 3)
    scaled = _vectors(block, "_atom_site_fract_")
    sites.positions = _vectors(block, "_atom_site_cartn_") if scaled is None else scaled @ cell.array
    if "D" in symbols:
        sites.set_masses([DEUTERIUM_MASS if symbol == "D" else None for symbol in symbols])
    if shares := first(block, "_atom_site_occupancy"):  # in ASE's form, by which partial ones are refused
        pairs = enumerate(zip(sites.symbols, shares, strict=True))
        sites.info["occupancy"] = {str(i): {s: 1.0 if share in "?." else number(share)} for i, (s, share) in pairs}
    if labels := first(block, "_atom_site_moment_label"):
        sites.set_initial_magnetic_moments(_moments(block, labels, cell))
    hydrogens = set(first(block, "_atom_site_attached_hydrogens")) - {"0", "?", "."}
    if not formulas and (hydrogens or ("H" not in sites.symbols and any(map(WATER.match, _labels(block))))):
        warnings.warn("The CIF has sites with hydrogen attached, but gives it no positions.", stacklevel=2)
    return sites


def _labels(block: Block) -> list[str]:
    return first(block, "_atom_site_label", "_atom_site_type_symbol")


def _vectors(block: Block, stem: str) -> np.ndarray | None:
    if stem + "x" not in block:
        return None
    return np.array([[number(value) for value in block[stem + axis]] for axis in "xyz"]).T


def _symbols(block: Block, formulas: list[Counter[str]]) -> list[str]:
    """A type symbol is an element in any case. A label such as CO1 or Ho2 may be one, or start with one."""
    if not (labels := _labels(block)):
        raise ValueError("its sites have no labels")
    known = {symbol for formula in formulas for symbol in formula}
    known |= {symbol for kind in first(block, "_atom_type_symbol") for symbol in possible_elements(kind)[:1]}
    has_case = any(re.match("[A-Z][a-z]", label) for label in labels)
    symbols = []
    for label, kind in zip(labels, first(block, "_atom_site_type_symbol") or "?" * len(labels), strict=True):
        name = label if kind in "?." else kind
        if not (possible := ["O"] if WATER.match(name) else possible_elements(name)):
            raise ValueError(f"the site {name!r} is of no element")
        possible = [symbol for symbol in possible if symbol in known] or possible
        if kind in "?." and len(possible) > 1 and not re.search("[A-Z][a-z]", label):
            if has_case:
                possible.reverse()
            elif not formulas:
                warnings.warn(
                    f"The CIF's {label} is taken for {possible[0]}, not {possible[1]}. Add _atom_site_type_symbol.",
                    stacklevel=2,
                )
        symbols.append(possible[0])
    return symbols


def _moments(block: Block, labels: list[str], cell: Cell) -> np.ndarray:
    """Cartesian, in μB, for each site."""
    if (given := _vectors(block, "_atom_site_moment_crystalaxis_")) is not None:
        given = given / cell.lengths() @ cell.array
    elif (given := _vectors(block, "_atom_site_moment_cartn_")) is None:
        raise ValueError("the moments of a magnetic CIF must be given along the crystal's axes or Cartesian ones")
    sites, by_label = [label.lower() for label in _labels(block)], dict(zip(map(str.lower, labels), given, strict=True))
    if strangers := by_label.keys() - set(sites):
        raise ValueError(f"it gives a magnetic moment to {min(strangers)}, which is no site")
    return np.array([by_label.get(site, np.zeros(3)) for site in sites])


def _expanded(sites: Atoms, group: list[Operation]) -> Atoms:
    """Site by site, in the order of the operations, as ASE does."""
    cell, (rotations, translations, times) = sites.cell.array, map(np.array, zip(*group, strict=True))
    scaled, kinds, operations = np.empty((0, 3)), list[int](), []
    for kind, position in enumerate(sites.get_scaled_positions()):
        images, left = (rotations @ position + translations).round(13) % 1, np.arange(len(group))
        while len(left):
            image = images[left[0]]
            taken = np.linalg.norm(nearest_image(scaled - image) @ cell, axis=1) < SAME_SITE
            # Two elements on one site both stay, and the structure is then refused.
            if sites.numbers[kind] not in sites.numbers[kinds][taken]:
                scaled = np.vstack([scaled, image])
                kinds.append(kind)
                operations.append(left[0])
            left = left[np.linalg.norm(nearest_image(images[left] - image) @ cell, axis=1) >= SAME_SITE]
    atoms = sites[kinds]
    atoms.set_scaled_positions(scaled)
    atoms.new_array("spacegroup_kinds", np.array(kinds))
    if atoms.has("initial_magmoms"):  # an axial vector, which time reversal turns round
        turns = (rotations * (times * np.linalg.det(rotations))[:, None, None])[operations]
        moments = atoms.get_initial_magnetic_moments() @ np.linalg.inv(cell)
        atoms.set_initial_magnetic_moments(np.einsum("aij,aj->ai", turns, moments) @ cell)
    return atoms


def _formulas(block: Block) -> list[Counter[str]]:
    """The readings of the sum formula: CO2 is Co₂ by the rules, but people also leave out the spaces."""
    text, readings = "".join(first(block, "_chemical_formula_sum")), []
    for symbol in "[A-Za-z]+", "[A-Z][a-z]?":
        term, counts = rf"({symbol})(\d*\.?\d+)?", Counter[str]()
        for name, count in re.findall(term, text):
            counts["H" if name in "Dd" else name.capitalize()] += float(count or 1)  # type: ignore[assignment]
        if counts and counts.keys() <= ELEMENTS and not re.sub(term, "", text).strip():
            readings.append(counts)
    return readings


def _agrees(atoms: Atoms, formula: Counter[str], block: Block) -> bool:
    """Some programs give the formula of the whole cell, whatever Z is."""
    counts, units = Counter(atoms.symbols), len(atoms) / (formula.total() or 1)
    if any(abs(counts[symbol] - units * formula[symbol]) > 0.02 * units + 1e-9 for symbol in {*counts, *formula}):
        return False
    stated = number((first(block, "_cell_formula_units_z") or ["0"])[0])
    is_whole_cell = stated and abs(units - 1) < 0.02 and not any(count % stated for count in counts.values())
    return bool(not stated or is_whole_cell or abs(units / stated - 1) < 0.02)
