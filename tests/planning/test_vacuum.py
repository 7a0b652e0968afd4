import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule, nanotube

from ase_adaptive.planning.vacuum import vacuum_axes, vacuum_gaps


def test_gap_is_measured_perpendicular_to_the_planes():
    atoms = Atoms("H2", scaled_positions=[(0, 0, 0.1), (0, 0, -0.1)], cell=[(3, 0, 0), (0, 3, 0), (7, 0, 10)])
    widths, centres = vacuum_gaps(atoms)
    assert widths == pytest.approx([30 / np.hypot(7, 10), 3, 8])
    assert centres == pytest.approx([0.5, 0.5, 0.5])


def test_gap_may_run_through_the_boundary():
    widths, centres = vacuum_gaps(Atoms("H2", [(0, 0, 4), (0, 0, 7)], cell=[10, 10, 10]))
    assert (widths[2], centres[2]) == pytest.approx((7, 0.05))


@pytest.mark.parametrize(
    ("atoms", "axes"),
    [
        (bulk("Cs"), (False, False, False)),
        (bulk("Cs", "sc", a=5.3), (False, False, False)),
        (graphene(vacuum=3.35 / 2), (False, False, False)),
        (graphene(vacuum=5.0), (False, False, True)),
        (nanotube(4, 0, vacuum=4.0), (True, True, False)),
        (molecule("CH4", vacuum=3.0), (True, True, True)),
    ],
)
def test_open_solids_are_not_vacuum(atoms, axes):
    assert vacuum_axes(atoms) == axes
