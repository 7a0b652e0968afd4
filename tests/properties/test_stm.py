import numpy as np
import pytest
from ase.build import bulk
from ase.dft.stm import STM

from ase_adaptive.warnings import ReducedKPointsWarning
from tests.calculations import WHOLE_CALCULATIONS, calculator

pytestmark = [*WHOLE_CALCULATIONS, pytest.mark.filterwarnings("error::ase_adaptive.warnings.ReducedKPointsWarning")]


def local_dos(atoms):
    stm = STM(atoms)
    stm.calculate_ldos(-20.0)
    return stm.ldos


def test_stm_is_warned_of_a_reduced_mesh_and_the_remedy_gives_the_density():
    atoms = bulk("Si", orthorhombic=True)
    atoms.calc = calculator(ecut=80, kpts=(3, 3, 1), smearing=None)
    atoms.get_potential_energy()
    atoms.calc.get_pseudo_wave_function()  # no warning for one who asks for a single state
    with pytest.warns(ReducedKPointsWarning):
        wrong = local_dos(atoms)
    right, density = local_dos(atoms.calc.fixed_density(symmetry=False).get_atoms()), atoms.calc.get_pseudo_density()
    errors = [np.abs(ldos / ldos.mean() - density / density.mean()).max() for ldos in (right, wrong)]
    assert errors[0] < 0.01 and errors[1] > 0.1
