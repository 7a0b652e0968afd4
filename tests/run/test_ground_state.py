"""SiH has one electron in its two π orbitals. With U, sharing it between them costs about half an eV."""

import pickle
import warnings
from functools import partial

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError
from ase.optimize import BFGS

from ase_adaptive import AdaptiveDFT
from ase_adaptive.warnings import SaddleWarning
from tests.calculations import WHOLE_CALCULATIONS, aluminium, calculator, silicon

pytestmark = [
    *WHOLE_CALCULATIONS,
    pytest.mark.filterwarnings("ignore::ase_adaptive.warnings.FractionalOccupationWarning"),
]


def radical(**keywords):
    atoms = Atoms("SiH", [(0, 0, 0), (0, 0, 1.55)], cell=(4, 4, 4.5), pbc=True, magmoms=(1, 0))
    atoms.calc = calculator(**{"kpts": (1, 1, 1), "ecut": 60, "hubbard": {"Si": {"3p": 3}}} | keywords)
    return atoms


def free_energy(atoms):
    return atoms.get_potential_energy(force_consistent=True)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ground_state")
    atoms = radical(ground_state=True, checkpoint=folder / "checkpoint")
    with warnings.catch_warnings(action="error", category=SaddleWarning):
        atoms.get_forces()
    atoms.calc.set(checkpoint=None)
    atoms.calc.write(folder / "restart", orbitals=True)
    return atoms, folder


def test_it_ends_as_low_as_displaced_atoms_do_and_the_default_warns(found):
    def displaced(direction):
        atoms = radical(convergence={"energy": 1e-7})
        atoms.positions[1] += 0.002 * np.array(direction)
        return free_energy(atoms)

    lowest = free_energy(found[0])
    assert lowest == pytest.approx(min(displaced((1, 0, 0)), displaced((1, 1, 0))), abs=1e-3)
    assert found[0].calc.scf_history[-1].free_energy == lowest
    assert found[0].calc.resolved_parameters["symmetry_operations"] == 4
    with pytest.warns(SaddleWarning, match="ground_state=True"):
        assert free_energy(radical()) > lowest + 0.3


@pytest.mark.parametrize("way", ["pickle", "restart", "checkpoint"])
def test_a_relaxation_from_what_was_stored_stays_in_the_state(found, way):
    first, folder = found
    if way == "pickle":
        atoms = pickle.loads(pickle.dumps(first))
    elif way == "restart":
        atoms = AdaptiveDFT(restart=folder / "restart", txt=None).get_atoms()
    else:
        atoms = radical(ground_state=True, checkpoint=folder / "checkpoint")
    assert free_energy(atoms) == pytest.approx(free_energy(first), abs=1e-5)
    records = []
    atoms.calc.attach(records.append)
    BFGS(atoms, logfile=None).run(fmax=1e-3, steps=2)
    assert 0 < len(records) < 16  # no new search
    assert free_energy(atoms) < free_energy(first)


def test_switching_it_off_gives_the_symmetric_state_again(found):
    atoms = pickle.loads(pickle.dumps(found[0]))
    atoms.calc.set(ground_state=False)
    with pytest.warns(SaddleWarning):
        assert free_energy(atoms) == pytest.approx(free_energy(radical()), abs=1e-5)


def test_an_interrupted_search_does_not_serve_the_saddle(found):
    atoms, calls = radical(ground_state=True), iter(range(1000))

    def interrupt(record):
        if record.estimated_error is not None and record.estimated_error < 1e-6 and not next(calls):
            raise KeyboardInterrupt

    atoms.calc.attach(interrupt)
    with pytest.raises(KeyboardInterrupt):
        free_energy(atoms)
    assert free_energy(atoms) == pytest.approx(free_energy(found[0]), abs=1e-4)


def test_an_atom_without_u_ends_as_with_whole_occupations():
    def atom(**keywords):
        atoms = Atoms("Al", cell=(5, 5, 5), pbc=True, magmoms=[1])
        atoms.calc = calculator(xc="PBE", kpts=(1, 1, 1), ecut=60, **keywords)
        return atoms.get_potential_energy()

    whole = atom(smearing=None, symmetry=False)
    assert (
        atom(smearing=("gaussian", 0.01), ground_state=True) < whole + 1e-3 < atom(smearing=("gaussian", 0.01)) - 0.02
    )


def metal_with_u(**keywords):
    """Its p level is degenerate and partly filled, but its bands are far wider than U."""
    atoms = bulk("Al")
    atoms.calc = calculator(ecut=80, kpts={"size": (4, 4, 4), "gamma": True}, hubbard={"Al": {"3p": 1}}, **keywords)
    return atoms


@pytest.mark.parametrize("system", [partial(silicon, shift=0), aluminium, metal_with_u])
def test_a_stable_state_takes_no_further_step(system):
    plain, tested = system(), system(ground_state=True)
    assert free_energy(tested) == pytest.approx(free_energy(plain), abs=1e-5)
    assert len(tested.calc.scf_history) == len(plain.calc.scf_history)


@pytest.mark.parametrize(("metal", "a", "warns"), [("Co", 4.26, True), ("V", 4.07, False)])
def test_only_the_oxide_with_an_open_level_warns(metal, a, warns):
    atoms = bulk(f"{metal}O", "rocksalt", a=a)
    atoms.set_initial_magnetic_moments([3, 0])
    keywords = {"xc": "PBE", "pseudopotentials": "gpaw", "ecut": 280, "kpts": {"size": (2, 2, 2), "gamma": True}}
    atoms.calc = calculator(hubbard={metal: 5}, convergence={"energy": 1e-3, "stress": 1}, **keywords)
    with warnings.catch_warnings(record=True, action="always") as caught:
        free_energy(atoms)
    assert any(warning.category is SaddleWarning for warning in caught) == warns


def test_a_search_that_would_not_fit_is_refused_by_name():
    atoms = Atoms("Al", cell=(5, 5, 5), pbc=True, magmoms=[1])
    atoms.calc = calculator(kpts=(3, 3, 3), ecut=60, hubbard={"Al": {"3p": 3}}, ground_state=True)
    atoms.calc.set(max_memory=atoms.calc._state.plan(atoms, atoms.calc._keywords).peaks.first * 1.000001e-9)
    with warnings.catch_warnings(action="ignore"), pytest.raises(CalculatorSetupError, match="ground_state=True"):
        free_energy(atoms)
