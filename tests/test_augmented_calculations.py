"""Whole calculations with ultrasoft and PAW atoms: what must not change them, and each feature with them."""

import json
import os
import pickle
import re
from importlib import import_module

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.calculator import InputError
from ase.units import Bohr, Hartree
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from ase_adaptive import AdaptiveDFT
from ase_adaptive.cli.main import main
from tests.augmented_files import data_set, gpaw_text, write_paw_xml
from tests.calculations import WHOLE_CALCULATIONS, applications, assert_as_fresh
from tests.comparisons import assert_same, attached, calculate, distorted, gamma_centred, result_of, rotated
from tests.test_invariances import ALLOY, ALLOY_KEYWORDS, assert_derivatives, moved

pytestmark = WHOLE_CALCULATIONS
GPAW = {"pseudopotentials": "gpaw", "kpts": (2, 1, 1)}
SILICON = distorted(bulk("Si"))


@pytest.fixture(scope="module")
def keywords(augmented_source):
    sources = {"Al": augmented_source("Al ultrasoft"), "Si": "gpaw"}
    return ALLOY_KEYWORDS | {"kpts": gamma_centred(2, 1, 1), "gpts": (18, 18, 18), "pseudopotentials": sources}


@pytest.fixture(scope="module")
def solved(keywords):
    atoms = attached(ALLOY, **keywords)
    assert abs(result_of(atoms).forces).max() > 0.1
    return atoms


@pytest.mark.parametrize("change", [{"threads": 2}, {"precision": "double"}, {"damping": "paper"}], ids=str)
def test_way_of_running(solved, keywords, change):
    assert_same(calculate(ALLOY, **keywords | change), result_of(solved))


def test_reordering_and_translation(solved, keywords):
    atoms = moved(ALLOY[::-1], (np.array([1, -4, 3]) / 18 + [[0, 0, 0], [2, -1, 5]]) @ ALLOY.cell)
    assert_same(calculate(atoms, **keywords), result_of(solved).of_atoms([1, 0]))


def test_rotation(solved, keywords):
    """The points in a sphere have the symmetry of a cube. Any other rotation shows the error of their quadrature."""
    of_cube, general = np.array([[0, 0, 1], [-1, 0, 0], [0, 1, 0]]), Rotation.from_rotvec([0.4, -0.9, 1.3]).as_matrix()
    assert_same(calculate(rotated(ALLOY, of_cube), **keywords), result_of(solved).rotated(of_cube))
    found, expected = calculate(rotated(ALLOY, general), **keywords), result_of(solved).rotated(general)
    for name, limit in {"free_energy": 2e-5, "forces": 1e-3, "stress": 1e-4}.items():
        assert_allclose(getattr(found, name), getattr(expected, name), atol=limit, rtol=0, err_msg=name)


SYMMETRIC = {
    "threefold axis and inversion, with U": (moved(bulk("Si"), [0.05] * 3, 0), {"hubbard": {"Si": {"3p": 3}}}),
    "beside a norm-conserving atom": (
        moved(bulk("AlP", "zincblende", 5.4), [0.05] * 3, 0),
        {"pseudopotentials": {"Al": "gth", "P": "gpaw"}},
    ),
    "hcp, whose rotations are not those of the rule over angles": (bulk("Al", "hcp", 2.85), {"ecut": 100}),
    "supercell": (bulk("Al") * (2, 1, 1), {"kpts": gamma_centred(1, 2, 2), "ecut": 100}),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_symmetry_changes_nothing(name):
    atoms, keywords = SYMMETRIC[name]
    keywords = GPAW | {"kpts": gamma_centred(2, 2, 2), "smearing": ("gaussian", 0.5)} | keywords
    reduced = attached(atoms, **keywords)
    assert_same(result_of(reduced), calculate(atoms, symmetry=False, **keywords))
    assert reduced.calc.resolved_parameters["symmetry_operations"] > 1


@pytest.mark.parametrize("orbitals", [False, True])
def test_a_restart_file_goes_on(solved, tmp_path, orbitals):
    solved.calc.write(tmp_path / "restart", orbitals=orbitals)
    atoms = AdaptiveDFT(tmp_path / "restart", txt=None, threads=1).get_atoms()
    assert_same(result_of(atoms), result_of(solved))
    assert_allclose(atoms.calc.get_pseudo_density(), solved.calc.get_pseudo_density(), atol=1e-5)
    assert_allclose(atoms.calc.get_lowdin_charges(), solved.calc.get_lowdin_charges(), atol=1e-4)
    atoms.positions[0, 0] += 1e-3
    atoms.get_forces()
    assert atoms.calc.scf_history[0].residual < solved.calc.scf_history[0].residual / 30


def test_a_pickle_keeps_the_results_and_can_calculate(solved):
    atoms = pickle.loads(pickle.dumps(solved))
    assert_same(result_of(atoms), result_of(solved))
    atoms.positions += ALLOY.cell[0] / 18
    assert_same(result_of(atoms), result_of(solved))


def test_a_checkpoint_spares_the_steps(tmp_path):
    first, second = (attached(SILICON, **GPAW, checkpoint=tmp_path / "checkpoint") for _ in range(2))
    assert_same(result_of(first), result_of(second))
    assert second.calc.scf_history[0].residual < first.calc.scf_history[0].residual / 100


def test_warm_starts_save_work_and_change_nothing():
    atoms, work = attached(SILICON, **GPAW, convergence={}), []
    for _ in range(5):
        atoms.positions[0] += [0.01, 0.006, -0.004]
        atoms.get_forces()
        work.append(applications(atoms))
    assert work[-1] < work[0] / 2
    assert_as_fresh(atoms)
    atoms.set_cell(atoms.cell * 1.01, scale_atoms=True)
    assert_as_fresh(atoms)


def test_a_fixed_density_gives_the_same_bands_and_projections(solved):
    calc = solved.calc
    fixed = calc.fixed_density(kpts=calc.get_ibz_k_points()[::-1])
    for spin in 0, 1:
        assert_allclose(fixed.get_eigenvalues(0, spin)[:4], calc.get_eigenvalues(1, spin)[:4], atol=1e-4)
    assert_allclose(fixed.get_projections()[:, ::-1, :4], calc.get_projections()[:, :, :4], atol=1e-4)
    assert calc.get_pseudo_density().mean() * solved.get_volume() == pytest.approx(7)


def test_bands_have_the_degeneracies_and_the_characters_of_the_crystal():
    atoms = attached(bulk("Cu"), pseudopotentials="gpaw", ecut=300, kpts=gamma_centred(3, 3, 3), convergence={})
    atoms.get_potential_energy()
    fixed = atoms.calc.fixed_density(kpts={"path": "GX", "npoints": 2}, nbands=6)
    at_gamma, weights = fixed.band_structure().energies[0, 0], fixed.get_projections()[0, 0, :, 0]
    assert np.ptp(at_gamma[1:4]) < 1e-4 and np.ptp(at_gamma[4:]) < 1e-4
    # Most of the norm of the d states lies in S.
    assert_allclose([weights[0, 0], *weights[1:, 2]], 1, atol=0.02)


def test_forces_and_stress_are_derivatives_with_u_and_a_charge(augmented_source):
    sources = {"Al": augmented_source("Al upf"), "Si": "gpaw"}
    keywords = {"hubbard": {"Si": {"3p": 2}}, "charge": 0.5, "spinpol": False, "smearing": ("gaussian", 0.5)}
    atoms = attached(ALLOY, pseudopotentials=sources, kpts=(2, 1, 1), ecut=135, ecut_smoothing=15, **keywords)
    assert_derivatives(atoms, check_stress=True)


def test_a_slab_has_the_step_of_its_dipole_and_forces_that_are_derivatives():
    slab = fcc111("Al", (1, 1, 1), a=4.4) + Atoms("H", [(0.1, 0.2, 1.7)])
    slab.center(6, axis=2)
    atoms = attached(slab, **GPAW, ecut=150, ecut_smoothing=15, smearing=("gaussian", 0.5))
    step = 4 * np.pi * Hartree * Bohr * atoms.get_dipole_moment()[2] / atoms.cell.area(2)
    assert np.diff(atoms.calc.get_vacuum_levels()) == pytest.approx(-step, abs=0.01) and abs(step) > 0.3
    assert_derivatives(atoms, check_stress=False)


def test_isolated_ions_repel_by_coulombs_law():
    atoms = Atoms("He2", [(0, 0, 0), (0, 0, 6)])
    atoms.center(vacuum=3.0)
    forces = calculate(atoms, pseudopotentials="gpaw", charge=2, fixmagmom=2, xc="LDA", convergence={}).forces
    assert forces[1, 2] == pytest.approx(14.3996 / 6**2, rel=0.02)


@pytest.mark.parametrize("shape", ["gauss", "bessel"])
def test_a_free_reference_atom_has_the_files_levels_and_no_energy(tmp_path, shape):
    """The zero of energy is the file's atom, and an isolated system has that of the potential in the vacuum."""
    atoms = Atoms("Ar")
    atoms.center(vacuum=4.2)
    source = "gpaw" if shape == "gauss" else write_paw_xml(tmp_path / "Ar.xml", "Ar", shape, "r=a*i/(n-i)")
    atoms = attached(atoms, pseudopotentials=source, ecut=500, smearing=None, convergence={})
    levels = [float(state["e"]) * Hartree for state in data_set("Ar").states if "n" in state]
    assert atoms.get_potential_energy() == pytest.approx(0, abs=0.05)
    assert_allclose(atoms.calc.get_eigenvalues()[:4], np.repeat(levels, [1, 3]), atol=0.01)


def test_dispersion_adds_what_it_adds_with_any_pseudopotential():
    (import_module if os.environ.get("CI") else pytest.importorskip)("dftd3")
    added = []
    for source in "gpaw", "gth":
        keywords = GPAW | {"pseudopotentials": source, "ecut": 80}
        with_it, without = (calculate(SILICON, **keywords, dispersion=kind) for kind in ("d3bj", None))
        added.append([with_it.free_energy - without.free_energy, *(with_it.forces - without.forces).ravel()])
    assert_allclose(*added, atol=4e-5)
    assert added[0][0] < -0.1


def test_the_command_line_gives_the_calculators_numbers(tmp_path, capsys):
    SILICON.write(tmp_path / "si.traj")
    options = "--pseudopotentials gpaw --ecut 130 --ecut-density 700 --kpts 2x1x1 --threads 1 --json"
    assert main(["run", str(tmp_path / "si.traj"), "-o", str(tmp_path / "out"), *options.split()]) == 0
    found, expected = json.loads(capsys.readouterr().out), attached(SILICON, **GPAW, ecut_density=700)
    assert found["energy"] == pytest.approx(expected.get_potential_energy(), abs=1e-5)
    assert_allclose(found["forces"], expected.get_forces(), atol=1e-3)
    assert found["parameters"]["ecut_density"] == 700


def test_a_density_cutoff_below_that_of_the_orbitals_products_is_refused():
    with pytest.raises(InputError, match=r"ecut_density=500 eV cannot hold .* 130 eV.* four times"):
        calculate(SILICON, **GPAW, ecut_density=500)


def test_the_default_grid_resolves_a_sharp_core(tmp_path):
    """JTH's carbon has such a core. On a grid that only holds the orbitals' density, the energy is far off."""
    data = data_set("C")
    grid = data.root.find("radial_grid").attrib
    i = np.arange(int(grid["iend"]) + 1)
    r = float(grid["a"]) * i / (int(grid["n"]) - i)
    values = " ".join(map(str, (8 * np.exp(-np.minimum((r / 0.3) ** 2, 200))).tolist()))
    path = tmp_path / "C.xml"
    path.write_text(re.sub(r"(<pseudo_core_density[^>]*>)[^<]*", rf"\1 {values} ", gpaw_text("C")))

    def energy(ecut_density):
        atoms = bulk("C")
        atoms.calc = AdaptiveDFT(
            pseudopotentials={"C": path}, ecut=250, ecut_density=ecut_density, kpts=(1, 1, 1), txt=None
        )
        return atoms.get_potential_energy()

    converged = energy(12000)
    assert energy(None) == pytest.approx(converged, abs=5e-3)
    assert abs(energy(1000) - converged) > 5e-2
