"""The all-electron density: against GPAW's, by its integrals, and where its maxima lie."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import InputError
from ase.io.cube import read_cube_data
from ase.units import Bohr
from numpy.testing import assert_allclose
from scipy.ndimage import maximum_filter

from ase_adaptive import AdaptiveDFT
from ase_adaptive.cli.main import main
from tests.calculations import WHOLE_CALCULATIONS, calculator, silicon

pytestmark = WHOLE_CALCULATIONS
PAW = {"xc": "PBE", "pseudopotentials": "gpaw", "kpts": (1, 1, 1), "electrostatics": "periodic"}
# GPAW's get_all_electron_density(gridrefinement=2) for `water`, with PW(400) and gpts=(30, 30, 30). The first six
# points are in the sphere of O, and the next two in that of an H.
FROM_GPAW = {
    (30, 27, 27): 11.5178,
    (27, 27, 31): 7.4978,
    (27, 27, 23): 6.8359,
    (23, 27, 27): 6.5127,
    (31, 32, 29): 4.1133,
    (27, 33, 27): 3.9648,
    (33, 35, 30): 2.4779,
    (37, 40, 31): 0.78564,
    (27, 27, 40): 0.37741,
}


@pytest.fixture(scope="module")
def water():
    atoms = Atoms("OH2", [(2.0, 2.0, 2.0), (2.6, 2.7, 2.25), (2.55, 1.25, 2.2)], cell=[4.4] * 3, pbc=True)
    atoms.calc = calculator(**PAW, ecut=400, gpts=(30, 30, 30))
    atoms.get_potential_energy()
    return atoms


def electrons(atoms, density):
    return density.mean() * atoms.get_volume()


def distances(atoms, shape):
    """From each atom to each point, in a cell that is not too oblique."""
    offsets = np.moveaxis(np.indices(shape), 0, -1) / shape - atoms.get_scaled_positions()[:, None, None, None]
    return np.linalg.norm((offsets - np.rint(offsets)) @ atoms.cell.array, axis=-1)


def test_water_has_the_density_of_gpaw(water):
    density = water.calc.get_all_electron_density()
    assert density.shape == (60, 60, 60)
    assert_allclose([density[point] for point in FROM_GPAW], list(FROM_GPAW.values()), rtol=5e-4)


@pytest.mark.parametrize("refinement", [1, 2, 3])
def test_water_has_ten_electrons_and_a_maximum_at_each_nucleus(water, refinement):
    density = water.calc.get_all_electron_density(gridrefinement=refinement)
    valence = water.calc.get_all_electron_density(gridrefinement=refinement, skip_core=True)
    away = distances(water, density.shape)
    assert electrons(water, density) == pytest.approx(10, abs=1e-8) and density.min() > 0
    assert electrons(water, valence) == pytest.approx(8, abs=1e-8)
    assert electrons(water, (density - valence) * (away[0] < 0.6)) == pytest.approx(2, abs=1e-3)
    if refinement > 1:
        peaks = (density == maximum_filter(density, 3, mode="wrap")) & (density > 0.05)
        assert peaks.sum() == 3 and (away[:, peaks].min(axis=1) < 4.4 / len(density)).all()


@pytest.mark.parametrize("shift", [(0, 0, 0), (0.011, 0.4, -0.73)])
def test_each_atom_of_a_magnet_holds_its_charge_on_any_grid(shift):
    """A manganese nucleus on a grid point would be worth dozens of electrons, were its density just sampled."""
    atoms = bulk("MnO", "rocksalt", 4.4)
    atoms.positions += shift
    atoms.set_initial_magnetic_moments([5, 0])
    atoms.calc = calc = calculator(
        **PAW, ecut=300, smearing=("gaussian", 1.0), convergence={"energy": 1e-3, "forces": 1}
    )
    moment = atoms.get_magnetic_moment()
    up, down = (calc.get_all_electron_density(spin) for spin in (0, 1))
    assert electrons(atoms, up - down) == pytest.approx(moment, abs=1e-4) and moment > 1
    assert_allclose(up + down, calc.get_all_electron_density(), atol=1e-8)
    charges = []
    for refinement in (2, 4):
        density = calc.get_all_electron_density(gridrefinement=refinement)
        away = distances(atoms, density.shape)
        assert electrons(atoms, density) == pytest.approx(33, abs=1e-8) and density.min() > 0
        assert away[0].argmin() == density.argmax()
        charges.append([electrons(atoms, density / (1 + np.exp((r - 0.9) / 0.05))) for r in away])
    assert_allclose(*charges, atol=2e-3)


def test_a_restart_without_orbitals_gives_the_same(water, tmp_path):
    water.calc.write(tmp_path / "water.npz")
    restarted = AdaptiveDFT(restart=tmp_path / "water.npz", txt=None)
    assert not restarted._solved.has_orbitals
    assert_allclose(2 * restarted.get_all_electron_density(spin=1), water.calc.get_all_electron_density(), atol=1e-9)


@pytest.mark.parametrize("refinement", [0, 1.5, 10**4])
def test_a_bad_refinement_is_refused(water, refinement):
    with pytest.raises(InputError, match="gridrefinement"):
        water.calc.get_all_electron_density(gridrefinement=refinement)


def test_without_paw_it_is_refused():
    atoms = silicon()
    atoms.get_potential_energy()
    with pytest.raises(InputError, match="Si is norm-conserving"):
        atoms.calc.get_all_electron_density()


def test_the_command_writes_a_cube_file_or_refuses_before_any_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bulk("Al").write("al.extxyz")
    words = "run al.extxyz --ecut 150 --kpts 1x1x1 --threads 1 --cube all-electron -o al -q".split()  # noqa: SIM905
    assert main(words) == 2 and [path.name for path in tmp_path.iterdir()] == ["al.extxyz"]
    assert main([*words, "--pseudopotentials", "gpaw"]) == 0
    density, atoms = read_cube_data("al-all-electron.cube")
    assert electrons(atoms, density / Bohr**3) == pytest.approx(13, abs=1e-3)
