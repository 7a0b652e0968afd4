import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError, PropertyNotImplementedError
from ase.dft.stm import STM
from ase.io.cube import read_cube_data
from ase.units import Bohr, Hartree
from numpy.testing import assert_allclose

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:ecut=")]


def integral(calc, values):
    return values.mean() * calc.atoms.get_volume()


def reduced_points(calc):
    shape = calc.get_number_of_grid_points()
    return np.moveaxis(np.indices(shape), 0, -1) / shape


def hydrogen_chloride(shift=(0, 0, 0), pbc=False):
    atoms = Atoms("ClH", [(0, 0, 0), (0.5, 0.6, 1.0)], cell=[(9, 0, 0), (1, 9, 0), (0, 0, 9.5)], pbc=pbc)
    atoms.center()
    atoms.translate(shift)
    return atoms


@pytest.mark.parametrize("symbols", ["Si2", "AlP"])
def test_the_orbitals_are_orthonormal_and_add_up_to_the_density(solve, symbols):
    """With and without an inversion centre, at points where orbitals are real and where they are not."""
    atoms = bulk("Si")
    atoms.symbols = symbols
    atoms.translate([0.3, 0.1, 0.2])
    calc = solve(atoms, kpts={"size": (4, 1, 1), "gamma": True}, smearing=None, convergence={"energy": 1e-10})
    whole, density = calc.fixed_density(kpts=calc.get_bz_k_points()), 0
    for k, point in enumerate(whole.get_ibz_k_points()):
        orbitals = np.array([whole.get_pseudo_wave_function(band, k, 0) for band in range(4)])
        assert np.isrealobj(orbitals) == (point[0] % 0.5 == 0)
        rows = orbitals.reshape(4, -1)
        assert_allclose(rows.conj() @ rows.T * atoms.get_volume() / rows.shape[1], np.eye(4), atol=1e-6)
        # With the right Bloch phase taken off, nothing lies outside the sphere of plane waves.
        periodic = np.fft.fftn(orbitals[1] * np.exp(-2j * np.pi * reduced_points(calc) @ point), norm="forward")
        assert abs(periodic[len(periodic) // 2]).max() < 1e-10
        density += 2 / 4 * (abs(orbitals) ** 2).sum(axis=0)
    assert_allclose(density, calc.get_pseudo_density(), atol=1e-4)


def test_densities_count_electrons(silicon, triplet):
    assert silicon.get_pseudo_density().shape == tuple(silicon.get_number_of_grid_points())
    assert [integral(silicon, silicon.get_pseudo_density(spin)) for spin in (None, 0, 1)] == pytest.approx([8, 4, 4])
    assert [integral(triplet, triplet.get_pseudo_density(spin)) for spin in (None, 0, 1)] == pytest.approx([8, 5, 3])
    assert integral(triplet, triplet.get_spin_density()) == pytest.approx(2)
    with pytest.raises(IndexError, match="band=99"):
        silicon.get_pseudo_wave_function(band=99, kpt=0, spin=0, pad=True)


def test_the_two_potentials_differ_by_exchange_and_correlation(solve):
    calc = solve(bulk("Al"), xc="LDA", kpts=(2, 2, 2), convergence={"energy": 1e-10})
    density = calc.get_pseudo_density() * Bohr**3
    radius = np.cbrt(3 / (4 * np.pi * density))
    # Hedin and Lundqvist's fit, which is within 0.2 eV of PW92 at such densities.
    estimate = -(np.cbrt(3 * density / np.pi) + 0.0225 * np.log(1 + 21 / radius)) * Hartree
    difference = calc.get_effective_potential() - calc.get_electrostatic_potential()
    assert_allclose(difference[density > 0.01], estimate[density > 0.01], atol=0.25)


def test_ases_writers_and_stm_take_the_fields(solve, tmp_path, polar_slab):
    polar_slab.get_atoms().write(tmp_path / "density.cube", data=polar_slab.get_pseudo_density())
    assert_allclose(read_cube_data(tmp_path / "density.cube")[0], polar_slab.get_pseudo_density(), atol=1e-5)
    stm = STM(polar_slab.fixed_density(symmetry=False, nbands=9).get_atoms())
    assert stm.get_averaged_current(-1.0, 12.0) > 10 * stm.get_averaged_current(-1.0, 14.0) > 0


def test_work_functions_are_the_plateaus_and_differ_by_the_dipole(polar_slab):
    profile = polar_slab.get_electrostatic_potential().mean(axis=(0, 1))
    near = round(1.8 / polar_slab.atoms.cell[2, 2] * len(profile))
    below, above = polar_slab.get_work_functions()
    assert_allclose([below, above], profile[[near, -near]] - polar_slab.get_fermi_level(), atol=0.01)
    dipole = polar_slab.get_dipole_moment()
    step = -4 * np.pi * Hartree * Bohr * dipole[2] / polar_slab.atoms.cell.area(2)
    assert above - below == pytest.approx(step, abs=0.005) and above > below + 0.5
    assert_allclose(dipole[:2], 0, atol=1e-12)


def test_work_functions_need_a_slab_and_a_flat_vacuum(solve, polar_slab, silicon, triplet):
    for calc in silicon, triplet:
        with pytest.raises(CalculatorSetupError, match="needs a slab"):
            calc.get_work_functions()
    periodic = solve(Atoms("ClH", [(0, 0, 0), (0, 0, 1.3)], cell=[4, 4, 11], pbc=True), kpts=(1, 1, 1))
    with pytest.warns(UserWarning, match="slopes"):
        periodic.get_work_functions()


@pytest.mark.parametrize("charge", [0, 6])
def test_the_dipole_is_the_first_moment_of_the_charge(solve, charge):
    atoms = hydrogen_chloride()
    calc = solve(atoms, charge=charge, smearing=None)
    positions = reduced_points(calc) @ atoms.cell.array
    electrons = [integral(calc, calc.get_pseudo_density() * positions[..., axis]) for axis in range(3)]
    assert_allclose(atoms.get_dipole_moment(), np.array([7, 1]) @ atoms.positions - electrons, atol=2e-3)


def test_the_dipole_does_not_jump_at_a_face_of_the_cell(solve, silicon):
    inside, across = hydrogen_chloride(pbc=True), hydrogen_chloride((5, 4.5, 4.75), pbc=True)
    across.wrap()
    assert across.get_distance(0, 1) > 5
    assert_allclose(solve(across).get_dipole_moment(), solve(inside).get_dipole_moment(), atol=1e-3)
    with pytest.raises(PropertyNotImplementedError):
        silicon.get_dipole_moment()
