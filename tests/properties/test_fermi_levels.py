import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ase_adaptive.electrons.occupations import Filling
from ase_adaptive.electrons.smearing import Smearing
from ase_adaptive.properties.fermi_levels import occupations_at

ON_MESH = np.array([[[-0.3, 0.1]], [[-0.2, 0.2]]])
# The bands pass both below and above their values on the mesh.
ELSEWHERE = ON_MESH + np.array([-0.02, 0, 0.02])[:, None]


@pytest.mark.parametrize("smearing", [Smearing(0.004), None])
def test_a_spin_that_is_all_full_or_all_empty_stays_so_at_other_points(smearing):
    filling = Filling(1, smearing, moment=1, bands=1)
    fractions = occupations_at(filling, filling.occupy(ON_MESH, np.ones(1)).fermi_levels, ELSEWHERE)
    assert_array_equal(fractions, [[[1, 0]] * 3, [[0, 0]] * 3])
