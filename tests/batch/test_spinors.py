"""Batches with vector moments, for which ASE's database has no columns."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.io import read
from numpy.testing import assert_allclose

from ase_adaptive.batch.recipe import make_recipe
from ase_adaptive.batch.references import reference_entries
from ase_adaptive.jobs.formats.frames import frames_of
from ase_adaptive.jobs.formats.reading import read_structure
from tests.batches import alone, rows
from tests.calculations import WHOLE_CALCULATIONS
from tests.relativistic_upf import write_relativistic_upf

pytestmark = WHOLE_CALCULATIONS


def test_vectors_survive_the_database_and_the_export(batch):
    start = [(0.6, 0.0, 0.8)]
    atom = Atoms("H", cell=(3.5, 3.5, 3.5), pbc=True, magmoms=start)
    refused = atom.copy()
    refused.info["multiplicity"] = 2
    assert batch([atom, refused], export="all.xyz").counts == {"ok": 1, "bad_input": 1}
    good, bad = rows()
    assert "fixmagmom cannot be combined" in bad.message
    assert good.toatoms().get_potential_energy() == pytest.approx(alone(atom).get_potential_energy(), abs=1e-6)
    assert good.magmom == pytest.approx(1, abs=1e-3)
    assert_allclose(good.data.magmoms, start, atol=1e-3)
    assert_allclose(read("all.xyz").get_magnetic_moments(), start, atol=1e-3)
    for index, frame in enumerate(frames_of("results.db", None)):
        for contents in frame(), read_structure(f"results.db@{index}"):
            assert_allclose(contents.atoms.get_initial_magnetic_moments(), start)
    assert_allclose(read_structure(f"results.db@{good.id - 1}").atoms.get_magnetic_moment(), start[0], atol=1e-3)


def test_an_isolated_atom_couples_if_its_data_set_does():
    sources = {"Si": write_relativistic_upf(Path("Si.upf"), ("Si", "GTH-PADE-q4")), "H": "gth"}
    recipe = make_recipe("run", {}, {"spinorbit": True, "pseudopotentials": sources, "xc": "LDA"})
    data_sets = {"Si": {"valence": 4}, "H": {"valence": 1}}
    silicon, hydrogen = reference_entries({"Si": [100], "H": [100]}, data_sets, recipe)
    assert silicon.keywords == {"ecut": 100} and np.array_equal(silicon.atoms.get_initial_magnetic_moments(), [2])
    assert hydrogen.keywords == {"ecut": 100, "fixmagmom": 1, "spinorbit": False}
