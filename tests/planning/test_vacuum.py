import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule, nanotube
from ase.units import Bohr

from ase_adaptive import AdaptiveDFT
from ase_adaptive.planning.atom_sizes import EDGE_DENSITY, RADII
from ase_adaptive.planning.vacuum import vacuum_axes, vacuum_gaps
from ase_adaptive.pseudo import atom_solver
from ase_adaptive.pseudo.elements import valence_shells
from tests.builders import pseudos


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
        (bulk("Ba", "sc", a=6.0), (False, False, False)),
        (bulk("Cs", "sc", a=8.0), (False, False, False)),
        (bulk("Cs", "sc", a=10.0), (True, True, True)),
        (bulk("Ne", "sc", a=6.0), (True, True, True)),
        (Atoms("HBa", [(0, 0, 0), (0, 0, 0.5)], cell=[4, 4, 8.5], pbc=True), (False, False, False)),
        (Atoms("HBa", [(0, 0, 0), (0, 0, -2.2)], cell=[4, 4, 10], pbc=True), (False, False, True)),
        (graphene(vacuum=3.35 / 2), (False, False, False)),
        (graphene(vacuum=5.0), (False, False, True)),
        (nanotube(4, 0, vacuum=4.0), (True, True, False)),
        (molecule("CH4", vacuum=3.0), (True, True, True)),
    ],
)
def test_open_solids_are_not_vacuum(atoms, axes):
    assert vacuum_axes(atoms) == axes


def test_the_radii_are_those_of_the_free_atoms():
    for pseudo in pseudos(*RADII):
        states = atom_solver.self_consistent_states(pseudo, valence_shells(pseudo.symbol, pseudo.valence))
        density = atom_solver.radial_charge(states) / (4 * np.pi * atom_solver.RADII**2)
        assert RADII[pseudo.symbol] == pytest.approx(atom_solver.RADII[density > EDGE_DENSITY][-1] * Bohr, abs=0.06)


def test_an_open_metal_keeps_its_mesh_and_is_not_called_a_molecule():
    for symbol in "Ba", "Cs":
        found = [AdaptiveDFT().describe(bulk(symbol, "sc", a=a)) for a in (5.98, 6.0)]
        assert [(one["kpts"]["size"], one["warnings"]) for one in found] == [([6, 6, 6], [])] * 2


def test_a_cut_through_the_densities_is_made_on_request_with_a_warning():
    found = AdaptiveDFT(electrostatics="isolated", kpts=(1, 1, 1)).describe(bulk("Ba", "sc", a=7.0))
    assert found["electrostatics"] == "isolated" and ["little vacuum" in text for text in found["warnings"]] == [True]
