import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import InputError
from ase.dft.dos import DOS
from numpy.testing import assert_allclose

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:ecut=")]


def test_the_total_is_ases_dos_and_the_parts_nearly_fill_it(silicon):
    dos, reference = silicon.get_projected_dos(0.2, npts=900), DOS(silicon, 0.2, npts=900)
    assert_allclose(dos.get_energies(), reference.get_energies())
    assert_allclose(dos.get_dos(), reference.get_dos(), atol=1e-12)
    assert_allclose(dos.get_dos(spin=1), reference.get_dos(1), atol=1e-12)
    assert_allclose(dos.get_dos("Si"), sum(dos.get_dos([0, 1], l) for l in "spdf"))
    assert (dos.get_dos("Si") <= dos.get_dos() + 1e-9).all()
    full, populations = dos.energies < 0, silicon.get_lowdin_populations()
    area = np.trapezoid(dos.get_dos(0, 1)[full], dos.energies[full])
    assert area == pytest.approx(populations.electrons[0, 0, 1], abs=0.01)
    assert 0 < populations.spilling < 0.02
    assert populations.charges.sum() == pytest.approx(8 * populations.spilling)


def test_symmetry_decides_the_character_at_gamma(silicon):
    weights = silicon.fixed_density(kpts=[(0, 0, 0)]).get_projections()[0, 0].sum(axis=1)
    assert weights[0, 0] > 0.98 and weights[0, 1] < 1e-8
    assert (weights[1:4, 1] > 0.9).all() and (weights[1:4, 0] < 1e-8).all()


def test_a_reduced_mesh_with_real_orbitals_gives_the_plain_result(solve):
    """The three P atoms are alike only through rotations, and inversion makes the orbitals real."""
    sites = [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    atoms = Atoms("AlP3", scaled_positions=np.add(sites, 0.125), cell=[4, 4, 4], pbc=True)
    keywords = {"ecut": 100, "kpts": (3, 3, 3), "smearing": ("gaussian", 0.5), "convergence": {"energy": 1e-8}}
    reduced, plain = (solve(atoms.copy(), symmetry=flag, **keywords) for flag in (True, False))
    assert_allclose(reduced.get_lowdin_populations().electrons, plain.get_lowdin_populations().electrons, atol=1e-3)
    assert_allclose(*(calc.get_projected_dos(0.5, (-15, 0)).projected for calc in (reduced, plain)), atol=1e-3)


def test_charges_follow_electronegativity_and_moments_the_spin(solve, triplet):
    aluminium, phosphorus = solve(bulk("AlP", "zincblende", 5.46), kpts=(2, 2, 2)).get_lowdin_charges()
    assert aluminium > 0.2 > -0.2 > phosphorus
    assert_allclose(triplet.get_lowdin_moments(), [1, 1], atol=0.04)


@pytest.mark.parametrize("spinpol", [False, True])
def test_hubbard_matrices_have_the_lowdin_electrons_as_traces(solve, silicon, spinpol):
    atoms = bulk("AlP", "zincblende", 5.46)
    calc = solve(atoms, kpts=(2, 2, 2), hubbard={"P": {"3p": 3.0}}, spinpol=spinpol, convergence={"energy": 1e-8})
    ((site, matrices),) = calc.get_hubbard_occupations().items()
    assert site == (1, "3p") and matrices.shape == (1 + spinpol, 3, 3)
    electrons = calc.get_lowdin_populations().electrons[:, 1, 1]
    assert_allclose(np.trace(matrices, axis1=1, axis2=2) * (2 - spinpol), electrons, atol=1e-3)
    assert silicon.get_hubbard_occupations() == {}


def test_bad_requests_are_explained(silicon):
    with pytest.raises(InputError, match="no sampling"):
        silicon.fixed_density(kpts={"path": "GX"}).get_projected_dos()
    with pytest.raises(InputError, match="positive width"):
        silicon.get_projected_dos(0)
    with pytest.raises(ValueError, match="no 'Ge'"):
        silicon.get_projected_dos().get_dos("Ge")
    with pytest.raises(ValueError, match="s, p, d, f"):
        silicon.get_projected_dos().get_dos(l="sp")
