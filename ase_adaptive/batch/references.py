"""Isolated atoms, whose energies turn total energies into cohesive ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ase import Atoms
from ase.data import atomic_numbers

from ase_adaptive.batch.inputs import digest
from ase_adaptive.batch.recipe import Recipe
from ase_adaptive.batch.records import REFERENCE, DataSets, Entry
from ase_adaptive.parameters import Settings
from ase_adaptive.pseudo.elements import unpaired_by_hund
from ase_adaptive.pseudo.library import load_pseudopotentials
from ase_adaptive.pseudo.spin_orbit import has_spin_orbit

# Å. The edges differ so that an open shell can split, while the mirror planes keep it from turning freely.
BOX = (11.0, 11.5, 12.0)
# eV. Narrow enough to leave whole occupations wherever the levels split.
SMEARING = ("gaussian", 0.01)
# An open d shell turns slowly into its best shape. A looser convergence would stop on the way: 20 meV high in Fe.
MAXITER = 300
# These describe a cell or its electrons, and not the model.
OF_THE_CELL = ("kpts", "gpts", "nbands", "charge", "spinpol", "fixmagmom", "symmetry", "ground_state")


def reference_recipe(recipe: Recipe) -> Recipe:
    keywords = {name: value for name, value in recipe.keywords.items() if name not in OF_THE_CELL}
    for name in "pseudopotentials", "hubbard":
        if isinstance(keywords.get(name), dict):
            keywords[name] = {key: value for key, value in keywords[name].items() if not str(key).isdecimal()}
    # A neutral atom has no dipole, so the cheaper periodic box will do. Its shape has split the open shell.
    keywords |= {"smearing": SMEARING, "electrostatics": "periodic", "ground_state": False}
    return replace(recipe, task="run", keywords={"maxiter": MAXITER} | keywords)


def reference_entries(cutoffs: dict[str, list[float]], data_sets: DataSets, recipe: Recipe) -> Iterator[Entry]:
    """One for each element at each cutoff that it has in the database, with the spin of Hund's first rule."""
    for symbol in (symbol for symbol in cutoffs if symbol in data_sets):
        moment = unpaired_by_hund(symbol, data_sets[symbol]["valence"])
        spin = _spin_keywords(symbol, moment, recipe)
        for ecut in cutoffs[symbol]:
            atom = Atoms(symbol, [[edge / 2 for edge in BOX]], cell=BOX, magmoms=[moment])
            keywords = {"ecut": ecut} | spin
            key = digest(REFERENCE, symbol, round(ecut, 6))
            yield Entry(key, f"isolated {symbol}", atomic_numbers[symbol], atom, keywords, is_reference=True)


def _spin_keywords(symbol: str, moment: float, recipe: Recipe) -> dict[str, Any]:
    """Spin-orbit coupling does not conserve the spin, so an atom that feels it only starts from its moment."""
    held = {"fixmagmom": moment} if moment else {"spinpol": False}
    if not recipe.keywords.get("spinorbit"):
        return held
    settings = Settings.from_mapping(reference_recipe(recipe).keywords)
    (pseudo,) = load_pseudopotentials([symbol], settings.pseudopotentials, settings.xc)
    return ({} if moment else held) if has_spin_orbit(pseudo) else held | {"spinorbit": False}
