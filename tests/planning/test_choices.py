"""The choices, refusals and warnings that come before any calculation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.units import Hartree

from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import DEFAULTS, Settings, normalise
from ase_adaptive.planning.choices import Choices, KeptChoices, choice_warnings, choose
from ase_adaptive.planning.vacuum import vacuum_cuts
from ase_adaptive.pseudo.base import projection_shells
from ase_adaptive.pseudo.library import load_pseudopotentials

SILICON = bulk("Si")
WATER = molecule("H2O", vacuum=4.0)
SLAB = fcc111("Al", (1, 1, 2), vacuum=5.0)


def settings_for(**keywords: Any) -> Settings:
    return Settings.from_mapping(DEFAULTS | normalise(keywords))


def chosen(atoms: Atoms, held: KeptChoices | None = None, **keywords: Any) -> Choices:
    settings = settings_for(**keywords)
    return choose(atoms, settings, load_pseudopotentials(atoms.symbols, settings.pseudopotentials, settings.xc), held)


def changed(atoms: Atoms, moments: list[float] | None = None, pbc: Any = None) -> Atoms:
    atoms = atoms.copy()
    atoms.set_initial_magnetic_moments(moments)
    atoms.pbc = atoms.pbc if pbc is None else pbc
    return atoms


@pytest.mark.parametrize(
    ("atoms", "keywords", "message"),
    [
        (SILICON, {"gpts": (5, 24, 24), "ecut": 200}, r"cannot hold the orbitals.*at least \(9, 9, 9\)"),
        (changed(SILICON, [0, -4.5]), {}, "moment of atom 1 is -4.5.*only 4 valence"),
        (SILICON, {"charge": 8}, "leaves 0 valence electrons"),
        (SILICON, {"fixmagmom": -9}, "more than the 8 valence electrons"),
        (bulk("Al"), {"smearing": None}, "3 electrons do not. Pass spinpol=True"),
        (SILICON, {"smearing": None, "fixmagmom": 1}, "with a moment of 1 do not"),
        (SILICON, {"smearing": None, "charge": 0.5, "spinpol": True}, "7.5 electrons do not. Change the charge"),
        (SILICON, {"nbands": 3}, "Give at least 4"),
        (SILICON, {"nbands": 4, "fixmagmom": 2}, "Give at least 5"),
        (SILICON, {"nbands": 100, "ecut": 100}, "too few for 100 bands"),
        (SILICON, {"ecut_smoothing": 5000}, "ecut_smoothing must be less than the cutoff"),
        (SLAB, {"electrostatics": "isolated"}, "needs vacuum along every axis"),
        (SLAB, {"electrostatics": "dipole", "charge": 1}, "dipole of a charged cell"),
        (SILICON, {"electrostatics": "dipole"}, "needs a slab"),
        (WATER, {"electrostatics": "dipole"}, "needs a slab"),
        (SILICON, {"hubbard": {2: 3.0}}, "names atom 2, but there are only 2"),
        (SILICON, {"hubbard": {"Si": 3.0}}, r"a d or f shell of Si.*has 3s, 3p. Name one: \{'Si': \{'3p': U"),
        (SILICON, {"hubbard": {"Si": {"2p": 3.0}}}, "the 2p shell of Si"),
    ],
)
def test_refusals(atoms: Atoms, keywords: dict[str, Any], message: str) -> None:
    with pytest.raises(BadInput, match=message):
        chosen(atoms, **keywords)


@pytest.mark.parametrize(
    ("atoms", "keywords", "expected"),
    [
        (WATER, {}, []),
        (bulk("Al"), {}, []),
        (WATER, {"ecut": 150}, ["that O (GTH-PBE-q6) needs"]),
        (WATER, {"charge": 1}, ["odd number of electrons, 7"]),
        (changed(WATER, pbc=True), {"charge": 1}, ["odd number of electrons, 7"]),
        (WATER, {"charge": 1, "spinpol": False}, []),
        (changed(WATER, [1, 0, 0]), {"charge": 1}, []),
        (SILICON, {"pseudopotentials": "GTH-PADE-q4"}, ["was made for LDA"]),
    ],
)
def test_warnings(atoms: Atoms, keywords: dict[str, Any], expected: list[str]) -> None:
    found = list(map(str, choice_warnings(atoms, settings_for(**keywords), chosen(atoms, **keywords))))
    assert len(found) == len(expected)
    assert all(part in message for part, message in zip(expected, found, strict=True))


@pytest.mark.parametrize(
    ("initial", "keywords", "spins", "moments", "fixed"),
    [
        (None, {}, 1, [0, 0], None),
        ([2, -1], {}, 2, [2, -1], None),
        ([2, -1], {"spinpol": False}, 1, [0, 0], None),
        (None, {"spinpol": True}, 2, [3.2, 0.5], None),
        ([2, -1], {"fixmagmom": True}, 2, [2, -1], 1),
        ([2, -1], {"fixmagmom": 0}, 2, [2, -1], 0),
        (None, {"fixmagmom": 0}, 2, [0, 0], 0),
        (None, {"fixmagmom": -1.85}, 2, [-1.6, -0.25], -1.85),
    ],
)
def test_spin(initial: list | None, keywords: dict[str, Any], spins: int, moments: list, fixed: float | None) -> None:
    choices = chosen(changed(bulk("FeAl", "cesiumchloride", 2.9), initial), **keywords)
    assert (choices.spin.channels, choices.filling.moment) == (spins, fixed)
    assert choices.moments == pytest.approx(moments)


@pytest.mark.parametrize(
    ("atoms", "keywords", "expected"),
    [
        (SILICON, {}, ("periodic", None)),
        (WATER, {"charge": 2}, ("isolated", None)),
        (changed(WATER, pbc=True), {}, ("periodic", None)),
        (changed(WATER, pbc=True), {"electrostatics": "isolated"}, ("isolated", None)),
        (changed(WATER, pbc=[1, 0, 1]), {}, ("dipole", 1)),
        (changed(WATER, pbc=[1, 0, 0]), {}, ("periodic", None)),
        (SLAB, {"charge": 1}, ("periodic", None)),
        (changed(SLAB, pbc=True), {"electrostatics": "dipole"}, ("dipole", 2)),
    ],
)
def test_electrostatics(atoms: Atoms, keywords: dict[str, Any], expected: tuple) -> None:
    choices = chosen(atoms, **keywords)
    assert (choices.electrostatics, choices.dipole_axis) == expected


@pytest.mark.parametrize(
    ("heights", "pbc", "cut"),
    [((4, 16), False, 0.0), ((4, 16), True, 0.5), ((-1, 1), False, 0.5), ((0.5, 19.5), False, 0.5)],
    ids=["distant fragments", "periodic", "around the origin", "wrapped"],
)
def test_cut_is_in_the_vacuum_around_the_structure(heights: tuple, pbc: bool, cut: float) -> None:
    atoms = Atoms("H2", [(3, 3, z) for z in heights], cell=[10, 10, 20], pbc=pbc)
    assert np.exp(2j * np.pi * vacuum_cuts(atoms)) == pytest.approx(np.exp(2j * np.pi * np.array([0.8, 0.8, cut])))


def hubbard_sites(symbols: str, hubbard: dict) -> list[tuple[int, str, float]]:
    choices = chosen(Atoms(symbols, cell=[9, 9, 9], pbc=True), hubbard=hubbard)
    return [
        (site.atom, projection_shells(choices.pseudos[site.atom])[site.shell].label, round(site.u * Hartree, 9))
        for site in choices.hubbard
    ]


@pytest.mark.parametrize(
    ("symbol", "shell"), [("Ni", "3d"), ("Zn", "3d"), ("Ca", "3d"), ("Ce", "4f"), ("Yb", "4f"), ("Lu", "5d")]
)
def test_default_hubbard_shell(symbol: str, shell: str) -> None:
    assert hubbard_sites(symbol, {symbol: 4.0}) == [(0, shell, 4.0)]


def test_hubbard_entry_for_an_atom_overrides_its_element() -> None:
    hubbard = {"Ni": 6.0, 1: 2.0, 2: 0.0, "O": {"2s": 1.0, "2p": 4.0}, "Fe": 5.0}
    assert hubbard_sites("Ni3O", hubbard) == [(0, "3d", 6.0), (1, "3d", 2.0), (3, "2s", 1.0), (3, "2p", 4.0)]


def test_automatic_mesh_and_grid_are_held_under_a_small_strain() -> None:
    def scaled(factor: float, held: KeptChoices | None) -> tuple:
        choices = chosen(bulk("Si", a=5.43 * factor), held, ecut=300)
        return choices.kpts.size, choices.shape

    first = chosen(bulk("Si", a=5.43), ecut=300)
    held = KeptChoices(first.first_cell, first.kpts, (28, 28, 28))
    assert scaled(1.07, held) == (first.kpts.size, (28, 28, 28)) != scaled(1.07, None)
    assert scaled(1.09, held) == scaled(1.09, None)
    assert scaled(1.07, replace(held, shape=(16, 16, 16)))[1] == scaled(1.07, None)[1]
