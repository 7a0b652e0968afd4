import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from ase_adaptive.planning.assembly import assemble
from ase_adaptive.properties.stability import ShellShapes
from ase_adaptive.terms.occupation_matrices import HubbardSite
from ase_adaptive.terms.shell_bias import ShellBias
from tests.calculations import WHOLE_CALCULATIONS, calculator

pytestmark = WHOLE_CALCULATIONS
U = 0.1


def p_modes(atoms, **keywords):
    atoms.calc = calculator(precision="double", **keywords)
    atoms.get_potential_energy()
    solution = atoms.calc._state._latest
    shapes = ShellShapes(solution.model, [HubbardSite(atom, 1, U) for atom in range(len(atoms))])
    return solution, shapes, shapes.modes(solution.state.bands)


@pytest.mark.parametrize("moments", [(0, 0), (1, 1)])
def test_the_gain_is_what_a_small_potential_does_to_the_occupations(moments):
    """The dimer has no symmetry, so the Fermi level moves too. The bands that were not computed add a little."""
    atoms = Atoms("AlSi", [(0, 0, 0), (1.9, 1.2, 0.7)], cell=(5, 5.2, 5.4), pbc=True, magmoms=moments)
    solution, shapes, modes = p_modes(atoms, kpts=(1, 1, 1), ecut=60, smearing=("fermi-dirac", 0.1), nbands=12)
    v = np.array([np.concatenate(row, axis=None) for row in shapes.potentials(modes.vectors[0])])

    def occupations(size):
        model = assemble(
            solution.plan, solution.model.basis.team, solution.model.basis, [ShellBias(shapes.matrices, size * v)]
        )
        return shapes.matrices.of_bands(model.evaluate(solution.state.v_in, solution.state, 1e-8).bands) * len(v) / 2

    assert np.vdot(v, occupations(-1e-4) - occupations(1e-4)) / 2e-4 == pytest.approx(modes.gains[0], rel=0.02)


@pytest.mark.parametrize("atoms", [bulk("Al", "diamond", a=5.6), bulk("Al", orthorhombic=True)], ids=["glide", "shift"])
def test_the_irreducible_points_give_the_modes_of_the_whole_mesh(atoms):
    keywords = {
        "kpts": {"size": (2, 2, 2), "gamma": True},
        "ecut": 70,
        "gpts": (16, 16, 16),
        "smearing": ("gaussian", 0.5),
    }
    keywords |= {"nbands": 14, "convergence": {"energy": 1e-9}}
    (solution, _, reduced), (_, _, whole) = (p_modes(atoms, symmetry=used, **keywords) for used in (True, False))
    assert len(solution.model.symmetry) >= 32
    assert reduced.gains == pytest.approx(whole.gains, abs=0.01 * whole.gains[0])
