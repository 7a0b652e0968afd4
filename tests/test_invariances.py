"""What must not change a whole calculation, and its forces and stress as derivatives of its free energy."""

from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from scipy.spatial.transform import Rotation

from tests.builders import needs_compiler
from tests.comparisons import Result, assert_same, attached, calculate, distorted, gamma_centred, result_of, rotated
from tests.pseudo_files import write_cp2k, write_psp8, write_upf

pytestmark = pytest.mark.slow

# A polar metal with a moment, and no symmetry.
ALLOY = distorted(Atoms("AlSi", cell=bulk("Si").cell, scaled_positions=[[0] * 3, [0.25] * 3], pbc=True, magmoms=[0, 1]))
ALLOY_KEYWORDS = {"kpts": gamma_centred(2, 1, 3), "gpts": (15, 15, 16), "fixmagmom": 0.6, "smearing": ("gaussian", 0.3)}


@pytest.fixture(scope="module")
def alloy() -> Result:
    result = calculate(ALLOY, **ALLOY_KEYWORDS)
    assert abs(result.forces).max() > 0.1
    assert result.magmoms.sum() == pytest.approx(0.6)
    return result


@pytest.mark.parametrize("handedness", [1, -1])
def test_rotation(alloy: Result, handedness: int) -> None:
    rotation = handedness * Rotation.from_rotvec([0.4, -0.9, 1.3]).as_matrix()
    assert_same(calculate(rotated(ALLOY, rotation), **ALLOY_KEYWORDS), alloy.rotated(rotation))


def test_translation_by_grid_steps_and_lattice_vectors(alloy: Result) -> None:
    atoms = ALLOY.copy()
    atoms.positions += (np.array([1 / 15, -4 / 15, 3 / 16]) + np.array([[0, 0, 0], [2, -1, 5]])) @ atoms.cell
    assert_same(calculate(atoms, **ALLOY_KEYWORDS), alloy)


def test_reordering(alloy: Result) -> None:
    assert_same(calculate(ALLOY[::-1], **ALLOY_KEYWORDS), alloy.of_atoms([1, 0]))


def test_supercell_with_the_folded_mesh(alloy: Result) -> None:
    folded = ALLOY_KEYWORDS | {"kpts": gamma_centred(1, 1, 3), "gpts": (30, 15, 16), "fixmagmom": 1.2}
    assert_same(calculate(ALLOY * (2, 1, 1), **folded), alloy.of_atoms([0, 1, 0, 1]))


@pytest.mark.parametrize("change", [{"threads": 2}, {"precision": "double"}, {"damping": "paper"}], ids=str)
def test_way_of_running(alloy: Result, change: dict[str, Any]) -> None:
    assert_same(calculate(ALLOY, **ALLOY_KEYWORDS | change), alloy)


@pytest.mark.parametrize("method", ["hybrid", "fftw", pytest.param("compiled", marks=needs_compiler)])
def test_transform_method(alloy: Result, method: str, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("ASE_ADAPTIVE_TRANSFORM", method)
    assert_same(calculate(ALLOY, **ALLOY_KEYWORDS), alloy)


def moved(atoms: Atoms, shift: list[float], which: Any = slice(None)) -> Atoms:
    atoms = atoms.copy()
    atoms.positions[which] += shift
    return atoms


def polar_slab() -> Atoms:
    atoms = fcc111("Al", (1, 1, 2), vacuum=3.5)
    atoms.symbols[1] = "Si"
    return atoms


def antiferromagnet() -> Atoms:
    atoms = Atoms("H2", cell=[2.6, 2.6, 5.2], scaled_positions=[[0, 0, 0], [0, 0, 0.5]], pbc=True)
    atoms.set_initial_magnetic_moments([1, -1])
    return atoms


SILICON = bulk("Si")
SYMMETRIC = {
    "displacement along the threefold axis": (moved(SILICON, [0.05] * 3, 0), {}),
    "odd grid": (SILICON, {"gpts": (15, 15, 15)}),
    "unequal grid": (SILICON, {"gpts": (16, 16, 20)}),
    "shifted origin": (moved(SILICON, [0.123, 0.123, 0.123]), {}),
    "hcp": (bulk("Mg"), {"pseudopotentials": "GTH-PBE-q2", "kpts": gamma_centred(3, 3, 1), "ecut": 80}),
    "mesh with less symmetry": (SILICON, {"kpts": (2, 1, 1)}),
    "even mesh that misses Γ": (SILICON, {"kpts": (2, 2, 2)}),
    "supercell": (SILICON * (2, 1, 1), {"kpts": gamma_centred(1, 2, 2), "ecut": 80}),
    "antiferromagnet": (antiferromagnet(), {"kpts": (2, 2, 1)}),
    "U in a polar crystal": (moved(bulk("AlP", "zincblende", 5.4), [0.05] * 3, 0), {"hubbard": {"P": {"3p": 3}}}),
    "U with a centre of inversion": (moved(SILICON, [0.05] * 3, 0), {"hubbard": {"Si": {"3p": 3}}, "kpts": (3, 3, 1)}),
    "U on one of two equal atoms": (SILICON, {"hubbard": {0: {"3p": 3}}}),
    "slab with a dipole": (polar_slab(), {"kpts": gamma_centred(3, 3, 1), "ecut": 80, "smearing": ("gaussian", 0.5)}),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_symmetry_changes_nothing(name: str) -> None:
    atoms, keywords = SYMMETRIC[name]
    keywords = {"kpts": gamma_centred(2, 2, 2)} | keywords
    reduced = attached(atoms, **keywords)
    assert_same(result_of(reduced), calculate(atoms, symmetry=False, **keywords))
    assert reduced.calc.resolved_parameters["symmetry_operations"] > 1


def test_perfect_silicon_has_no_force_and_no_shear() -> None:
    result = calculate(SILICON, kpts=gamma_centred(4, 4, 4))
    assert abs(result.forces).max() < 1e-12
    np.testing.assert_allclose(result.stress, result.stress[0, 0] * np.eye(3), atol=1e-12)


def test_small_displacements_in_one_calculator_match_new_ones() -> None:
    """They pass the tolerance of the search for symmetry, so the group changes on the way."""
    atoms = attached(SILICON, kpts=gamma_centred(2, 2, 2), ecut=100)
    result_of(atoms)
    for size in 1e-7, 1e-6, 5e-6, 1e-5, 2e-5, 1e-4, 1e-3:
        atoms.positions[0] = size * np.array([0.8, 0.6, 0])
        assert_same(result_of(atoms), calculate(atoms, kpts=gamma_centred(2, 2, 2), ecut=100))
    assert abs(atoms.get_forces()).max() > 1e-3


@pytest.mark.parametrize("suffix", ["cif", "vasp", "extxyz"])
def test_files_with_rounded_coordinates(tmp_path: Path, suffix: str) -> None:
    exact = Atoms("Al2", cell=[2.9, 2.9, 4.7, 90, 90, 120], pbc=True)
    exact.set_scaled_positions([[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]])
    rounded = exact.copy()
    rounded.set_cell(exact.cell.array.round(5))
    rounded.set_scaled_positions(exact.get_scaled_positions().round(4))
    ase.io.write(tmp_path / f"hcp.{suffix}", rounded)
    keywords = {"kpts": gamma_centred(3, 3, 1), "ecut": 80}
    found, expected = calculate(ase.io.read(tmp_path / f"hcp.{suffix}"), **keywords), calculate(exact, **keywords)
    assert found.free_energy == pytest.approx(expected.free_energy, abs=1e-5)
    assert 1e-5 < abs(found.forces).max() < 5e-3


@pytest.mark.parametrize("distance", [6.0, 7.0], ids=["half the box", "further than the image"])
def test_isolated_ions_repel_by_coulombs_law(distance: float) -> None:
    atoms = Atoms("He2", [(0, 0, 0), (0, 0, distance)])
    atoms.center(vacuum=3.0)
    forces = calculate(atoms, charge=2, fixmagmom=2, xc="LDA", convergence={}).forces
    assert forces[1, 2] == pytest.approx(14.3996 / distance**2, rel=0.02)


def test_file_formats_give_one_energy(tmp_path: Path) -> None:
    entry, atoms = ("Si", "GTH-PBE-q4"), distorted(SILICON)

    def energy(source: Path | str) -> float:
        return calculate(atoms, pseudopotentials={"Si": source}, kpts=(2, 1, 1)).free_energy

    table, cored = energy("GTH-PBE-q4"), energy(write_upf(tmp_path / "core.upf", entry, core=True))
    assert energy(write_cp2k(tmp_path / "Si.gth", entry)) == pytest.approx(table, abs=1e-9)
    # Tabulated files get PBE with the digits of its paper, as in pw.x.
    assert energy(write_upf(tmp_path / "Si.upf", entry, version=1, mesh="log")) == pytest.approx(table, abs=1e-4)
    assert energy(write_psp8(tmp_path / "Si.psp8", entry, core=True)) == pytest.approx(cored, abs=1e-5)
    assert abs(cored - table) > 1


def assert_derivatives(atoms: Atoms, check_stress: bool) -> None:
    """The displacements sum to zero, since the calculator takes the net force away."""
    generator, start, result = np.random.default_rng(1), atoms.copy(), result_of(atoms)

    def slope(displacements: Any, strain: Any, step: float) -> float:
        energies = []
        for size in step, -step:
            atoms.cell = start.cell.array @ (np.eye(3) + size * strain)
            atoms.positions = start.positions @ (np.eye(3) + size * strain) + size * displacements
            energies.append(result_of(atoms).free_energy * len(atoms))
        return (energies[0] - energies[1]) / (2 * step)

    direction = generator.uniform(-1, 1, start.positions.shape)
    direction -= direction.mean(axis=0)
    work = np.vdot(result.forces, direction)
    assert -slope(direction, 0, 5e-4) == pytest.approx(work, abs=5e-5)
    assert abs(work) > 0.02
    if check_stress:
        strain = generator.uniform(-0.5, 0.5, (3, 3))
        work = np.vdot(result.stress, strain + strain.T)
        assert slope(0, strain + strain.T, 3e-5) / start.get_volume() == pytest.approx(work, abs=1e-5)
        assert abs(work) > 2e-3


@pytest.mark.parametrize(
    ("order", "keywords"),
    [
        ([0, 1], {"smearing": ("marzari-vanderbilt", 0.5), "fixmagmom": 0.6}),
        ([1, 0], {"smearing": ("fermi-dirac", 0.2), "fixmagmom": 0.6, "hubbard": {"Si": {"3p": 2}}}),
        ([0, 1], {"smearing": ("methfessel-paxton", 0.5, 2), "spinpol": False, "charge": 0.5}),
    ],
    ids=["core last", "core first, with U", "charged"],
)
def test_crystal_forces_and_stress_are_derivatives(tmp_path: Path, order: list[int], keywords: dict[str, Any]) -> None:
    """This cutoff does not resolve the core, so it is one at which no wave vector enters the density's sphere."""
    sources = {"Al": "gth", "Si": write_upf(tmp_path / "Si.upf", ("Si", "GTH-PBE-q4"), core=True)}
    atoms = attached(ALLOY[order], pseudopotentials=sources, kpts=(2, 1, 1), ecut=135, ecut_smoothing=15, **keywords)
    assert_derivatives(atoms, check_stress=True)


def test_slab_forces_and_stress_are_derivatives() -> None:
    atoms = attached(distorted(polar_slab()), kpts=(2, 1, 1), ecut=80, ecut_smoothing=10, smearing=("gaussian", 0.5))
    assert_derivatives(atoms, check_stress=True)


def test_forces_of_an_isolated_ion_are_derivatives() -> None:
    atoms = molecule("H2", vacuum=3.1)
    assert_derivatives(attached(atoms, charge=1, fixmagmom=1, smearing=None, xc="LDA"), check_stress=False)
