"""Against other codes, with the same pseudopotentials, cutoff, grid and mesh. Each case file names its source."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms

from tests import augmented_files, pseudo_files
from tests.comparisons import attached

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:ecut=.* is far below")]
CASES = Path(__file__).parent / "cases"
# eV per atom, eV/Å, eV/Å³ and Bohr magnetons. pw.x interpolates its form factors, and prints moments to two decimals.
ABINIT = {"free_energy": 2e-6, "energy": 5e-5, "forces": 1e-4, "stress": 2e-5, "magmom": 1e-3}
PW_X = ABINIT | {"free_energy": 1e-5, "magmom": 1e-2}
# The two codes use other radii and angles inside the spheres.
PW_X_PAW = PW_X | {"free_energy": 5e-4, "energy": 5e-4, "forces": 5e-4, "stress": 1e-4}


def read_case(name: str) -> dict:
    return json.loads((CASES / f"{name}.json").read_text(encoding="utf-8"))


def assert_matches(atoms: Atoms, expected: dict, limits: dict[str, float]) -> None:
    free_energy, count = expected["free_energy"], len(atoms)
    assert atoms.get_potential_energy(True) == pytest.approx(free_energy, abs=limits["free_energy"] * count)
    cold = (atoms.calc.parameters["smearing"] or [None])[0] == "marzari-vanderbilt"
    extrapolated = free_energy if cold else free_energy - expected["minus_ts"] / 2
    assert atoms.get_potential_energy() == pytest.approx(extrapolated, abs=limits["energy"] * count)
    np.testing.assert_allclose(atoms.get_forces(), expected["forces"], atol=limits["forces"], rtol=0)
    if atoms.pbc.all():  # pw.x has no stress for the dipole correction
        np.testing.assert_allclose(atoms.get_stress(), expected["stress"], atol=limits["stress"], rtol=0)
    assert atoms.get_magnetic_moment() == pytest.approx(expected.get("magmom", 0), abs=limits["magmom"])


@pytest.mark.parametrize("name", ["si2_lda", "si2_even_mesh", "al4_fermi_dirac", "sic_left_handed", "sip_spin"])
def test_matches_abinit(name: str) -> None:
    case = read_case(name)
    assert_matches(attached(Atoms(**case["atoms"]), **case["parameters"]), case["expected"], ABINIT)


@pytest.mark.parametrize("name", ["alsi_upf", "sip_hubbard", "feh_hubbard"])
def test_matches_pw_x_with_upf_files(name: str, tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    """pw.x was given the same files. It ignores atomic orbitals beyond 10 Bohr, so for U they end before that."""
    case = read_case(name)
    monkeypatch.setattr(pseudo_files, "BOX_RADIUS", case.get("orbital_radius", pseudo_files.BOX_RADIUS))
    for symbol, options in case["files"].items():
        pseudo_files.write_upf(tmp_path / f"{symbol}.upf", (symbol, options.pop("entry")), **options)
    atoms = attached(Atoms(**case["atoms"]), **case["parameters"], pseudopotentials=tmp_path)
    assert_matches(atoms, case["expected"], PW_X)


def test_matches_pw_x_with_the_dipole_correction_and_not_without() -> None:
    case = read_case("h_on_al_dipole")
    atoms = attached(Atoms(**case["atoms"]), **case["parameters"])
    assert_matches(atoms, case["expected"], PW_X)
    atoms.calc.set(electrostatics="periodic")
    assert abs(atoms.get_potential_energy(True) - case["expected"]["free_energy"]) > 10 * PW_X["free_energy"] * len(
        atoms
    )
    assert abs(atoms.get_forces() - case["expected"]["forces"]).max() > 10 * PW_X["forces"]


@pytest.mark.parametrize(("name", "limits"), [("sic_ultrasoft", PW_X), ("feo_paw_spin", PW_X_PAW)])
def test_matches_pw_x_with_augmented_files(name: str, limits: dict[str, float], tmp_path: Path) -> None:
    case = read_case(name)
    for symbol, (writer, options) in case["files"].items():
        getattr(augmented_files, writer)(tmp_path / f"{symbol}.upf", symbol, **options)
    atoms = attached(Atoms(**case["atoms"]), **case["parameters"], pseudopotentials=tmp_path)
    assert_matches(atoms, case["expected"], limits)


@pytest.mark.parametrize(("name", "force_limit"), [("co_gpaw", 0.015), ("fe2_gpaw", 0.002)])
def test_matches_gpaw(name: str, force_limit: float) -> None:
    """The codes treat the shortest waves of the compensation charges differently, so only derivatives are compared."""
    case = read_case(name)
    atoms, expected = attached(Atoms(**case["atoms"]), **case["parameters"], convergence={}), case["expected"]
    np.testing.assert_allclose(atoms.get_forces(), expected["forces"], atol=force_limit, rtol=0)
    np.testing.assert_allclose(atoms.get_stress(), expected["stress"], atol=1e-3, rtol=0)
    assert atoms.get_magnetic_moment() == pytest.approx(expected.get("magmom", 0), abs=5e-3)
