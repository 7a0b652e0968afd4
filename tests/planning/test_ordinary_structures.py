"""ASE's own structures get a sound mesh and no false warning. No SCF is run."""

from contextlib import suppress

import numpy as np
import pytest
from ase import build
from ase.collections import dcdft, g2
from ase.data import chemical_symbols

from ase_adaptive.parameters import DEFAULTS, Settings
from ase_adaptive.planning.plan import make_plan
from ase_adaptive.warnings import AsymmetricMeshWarning, MissingSpinWarning

# Whether a structure fits into the memory depends on the machine.
KEYWORDS = DEFAULTS | {"max_memory": 100}
DEFAULT = Settings.from_mapping(KEYWORDS)
MAGNETS = {"Cr", "Mn", "Fe", "Co", "Ni", "Pr", "Nd", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm"}


def crystals():
    for symbol in chemical_symbols[1:87]:
        with suppress(ValueError, RuntimeError):  # ASE has no structure for it
            yield build.bulk(symbol)
    yield from dcdft


def check(atoms, extended):
    """The warnings are exactly those that are true."""
    plan = make_plan(atoms, DEFAULT)
    size = np.array(plan.choices.kpts.size)
    spacings = 2 * np.pi * atoms.cell.reciprocal().lengths() / size
    assert (spacings[:extended] <= 0.2).all() and (size[extended:] == 1).all(), atoms
    expected = set()
    if MAGNETS & set(atoms.symbols) and not atoms.get_initial_magnetic_moments().any():
        expected.add(MissingSpinWarning)
    found = {type(warning) for warning in plan.warnings}
    if AsymmetricMeshWarning in found:
        assert len(plan.crystal.symmetry) < plan.crystal.symmetry.found, atoms
        # Only oblique vectors of a centred lattice get unequal default sizes where symmetry needs equal ones.
        assert np.ptp(size[:extended]) and not np.isin(atoms.cell.angles().round(3), (60, 90, 120)).all(), atoms
        assert not make_plan(atoms, Settings.from_mapping(KEYWORDS | {"kpts": {"spacing": 0.2}})).warnings
    assert found - {AsymmetricMeshWarning} == expected, atoms


@pytest.mark.parametrize("scale", [1.0, 1.3])
def test_crystals(scale):
    for atoms in crystals():
        atoms.set_cell(atoms.cell * scale, scale_atoms=True)
        check(atoms, extended=3)


@pytest.mark.parametrize("pbc", [True, (True, True, False)])
def test_slabs(pbc):
    faces = {
        "fcc100 fcc110 fcc111": "Al Cu Pt Sr",
        "bcc100 bcc110 bcc111": "W Cs Ba",
        "hcp0001": "Mg Ti",
        "diamond100 diamond111": "C Si",
    }
    slabs = [build.graphene(vacuum=7.0), build.mx2(vacuum=7.0)]
    for names, symbols in faces.items():
        slabs += [getattr(build, name)(s, (1, 1, 4), vacuum=7.0) for name in names.split() for s in symbols.split()]
    for slab in slabs:
        slab.pbc = pbc
        check(slab, extended=2)


@pytest.mark.parametrize("pbc", [True, False])
def test_molecules(pbc):
    for name in g2.names:
        check(build.molecule(name, vacuum=5.0, pbc=pbc), extended=0)
