"""Projectors on the grid, against the same ones in reciprocal space."""

import numpy as np
import pytest

from ase_adaptive.basis import grid_projectors
from ase_adaptive.basis.grid_projectors import GridProjectors
from ase_adaptive.basis.projectors_on_grid import ProjectorsOnGrid
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.transforms import LocalPotential, Transforms
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.runtime.threads import Scratch, Team
from ase_adaptive.terms.nonlocal_pseudo import NonlocalPseudo, uncoupled
from tests.builders import SKEWED, grid_for, needs_compiler, pseudos, random_array

pytestmark = needs_compiler
ECUT, CENTRE = 6.0, np.array([0.1, 0.35, -0.2])
# Pairs about the centre, some across the walls of the cell. Hydrogen has no projector, and gallium more than a tile.
OFFSETS = np.array([[0.3, 0.1, -0.2], [0.55, -0.4, 0.2], [0.1, 0.2, 0.45]])


@pytest.mark.parametrize(
    ("k", "centre"), [([0.21, -0.43, 0.37], None), ([0.5, 0, 0.5], None), ([0, 0, 0], None), ([0.21, 0.1, 0], CENTRE)]
)
def test_they_act_like_the_exact_ones_beside_the_potential(k, centre, monkeypatch):
    monkeypatch.setattr(grid_projectors, "RELATIVE_ERROR", 1e-3)
    grid_projectors._fit.cache_clear()
    cell, generator = SKEWED * np.array([1.4, 0.8, 1])[:, None], np.random.default_rng(0)
    structure = Structure(cell, np.vstack([CENTRE + OFFSETS, CENTRE - OFFSETS]), pseudos("Ga", "Si", "H") * 2)
    grid, sphere = grid_for(cell, ECUT), Sphere.around(np.array(k, float), cell, ECUT, centre)
    transforms, term = Transforms([sphere], grid.shape, "compiled"), NonlocalPseudo(structure)
    projectors = {pseudo: uncoupled(pseudo.channels) for pseudo in structure.species}
    on_grid = GridProjectors(structure, projectors, transforms.shape, transforms.start, np.sqrt(2 * ECUT))
    field = random_array(generator, (len(grid),)) * np.exp(-2j * np.pi * grid.miller @ CENTRE)
    together = LocalPotential(transforms, grid, field, projectors=ProjectorsOnGrid(transforms, on_grid))
    (separable,) = term.operator(None)(0, sphere, Team())
    for count in 1, 19:
        rows = random_array(generator, (count, len(sphere)), sphere.dtype(single=True))
        found, local = np.full((2, *rows.shape), np.nan, rows.dtype)
        together.apply(sphere, rows, found, Scratch())
        LocalPotential(transforms, grid, field).apply(sphere, rows, local, Scratch())
        exact = separable.rows(rows.dtype)
        expected = (rows @ exact.conj().T * separable.coupling) @ exact
        assert np.linalg.norm(found - local - expected) < 4e-3 * np.linalg.norm(expected)
    grid_projectors._fit.cache_clear()
