import os
import sys
from importlib import import_module

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import CalculatorSetupError, InputError
from ase.units import Bohr, Hartree
from numpy.testing import assert_allclose

from ase_adaptive import AdaptiveDFT
from ase_adaptive.planning.dispersion import METHODS, PACKAGES, check_dispersion, dispersion_correction

pytestmark = pytest.mark.filterwarnings("ignore:ecut=")


@pytest.fixture(params=PACKAGES)
def kind(request):
    (import_module if os.environ.get("CI") else pytest.importorskip)(PACKAGES[request.param])
    return request.param


def skewed():
    atoms = bulk("AlP", "zincblende", 5.5)
    atoms.set_cell(atoms.cell @ [[1.02, 0.03, 0], [0, 0.98, 0.04], [0.01, 0, 1]], scale_atoms=True)
    atoms.rattle(0.1, seed=1)
    return atoms


def makers_calculator(kind):
    module = import_module(f"{PACKAGES[kind]}.ase")
    return module.DFTD3(method="PBE", damping="d3bj") if kind == "d3bj" else module.DFTD4(method="PBE")


@pytest.mark.slow
def test_it_adds_what_the_makers_calculator_gives_and_only_once(kind, solve):
    bare, corrected, alone = skewed(), skewed(), skewed()
    solve(bare, kpts=(1, 1, 1))
    calc = solve(corrected, kpts=(1, 1, 1), dispersion=kind)
    alone.calc = makers_calculator(kind)
    assert_allclose(corrected.get_stress() - bare.get_stress(), alone.get_stress(), atol=1e-6)
    calc.calculate(corrected, ["stress"])
    assert_allclose(corrected.get_stress() - bare.get_stress(), alone.get_stress(), atol=1e-6)
    assert_allclose(corrected.get_forces() - bare.get_forces(), alone.get_forces(), atol=1e-5)
    assert calc.get_dispersion_energy() == pytest.approx(alone.get_potential_energy(), abs=1e-6)
    for name in ("energy", "free_energy"):
        assert calc.results[name] - bare.calc.results[name] == pytest.approx(alone.get_potential_energy(), abs=1e-5)
        assert calc.fixed_density().results[name] == calc.results[name]


@pytest.mark.slow
def test_forces_and_stress_differentiate_the_free_energy(kind, solve):
    atoms = skewed()
    solve(atoms, kpts=(1, 1, 1), dispersion=kind, ecut_smoothing=30, convergence={"energy": 1e-11})
    # The two atoms move against each other, which the grid's net force has no part in.
    shift, strain = np.outer([1, -1], [1, 0.3, 0.6]), np.array([[1, 0.4, 0.2], [0.4, 0.7, -0.3], [0.2, -0.3, 0.5]])
    alone, start = atoms.copy(), atoms.copy()
    alone.calc = makers_calculator(kind)

    def slopes(of):
        return np.array(
            [-np.vdot(of.get_forces(), shift), np.vdot(of.get_stress(voigt=False), strain) * of.cell.volume]
        )

    def energy(along_shift, along_strain):
        deformation = np.eye(3) + along_strain * strain
        atoms.cell, atoms.positions = start.cell @ deformation, (start.positions + along_shift * shift) @ deformation
        return atoms.get_potential_energy(force_consistent=True)

    analytic, tolerances = slopes(atoms), np.array([5e-4, 2e-2])  # the packages' cutoffs make steps under strain
    numerical = [(energy(*step) - energy(*-step)) / (2 * step.sum()) for step in np.diag([2e-3, 3e-4])]
    assert (abs(analytic - numerical) < tolerances).all() and (abs(slopes(alone)) > 10 * tolerances).all()


def test_a_molecule_has_no_images_and_d4_sees_its_charge(kind):
    small, large = molecule("NH3", vacuum=2), molecule("NH3", vacuum=20)
    neutral = dispersion_correction(kind, "PBE", small, 0, 1).energy
    assert neutral == pytest.approx(dispersion_correction(kind, "PBE", large, 0, 1).energy)
    assert (dispersion_correction(kind, "PBE", small, 1, 1).energy != pytest.approx(neutral)) == (kind == "d4")


def test_every_name_that_we_pass_on_is_known(kind):
    for xc in ("PBE", "PBEsol", "revPBE", "RPBE", "r2SCAN", *("+".join(parts) for parts in METHODS)):
        check_dispersion(kind, xc)


def test_a_functional_without_parameters_is_refused_before_the_scf(kind):
    calc = AdaptiveDFT(xc="LDA", dispersion=kind, txt=None)
    with pytest.raises(InputError, match="no parameters for xc='LDA'"):
        calc.get_potential_energy(bulk("Si"))
    assert not calc.scf_history


def test_a_missing_package_is_named_before_the_scf(monkeypatch):
    monkeypatch.setitem(sys.modules, "dftd4.interface", None)
    calc = AdaptiveDFT(dispersion="d4", txt=None)
    with pytest.raises(CalculatorSetupError, match="pip install dftd"):
        calc.get_potential_energy(bulk("Si"))
    assert not calc.scf_history


@pytest.mark.parametrize("pbc", [(1, 1, 0), (1, 0, 0), (0, 0, 0)], ids=["slab", "wire", "molecule"])
def test_a_structure_may_straddle_an_open_face(kind, pbc):
    inside = Atoms("Al2", [(1, 1, 4), (2.4, 2.4, 6)], cell=np.where(pbc, 2.86, 12), pbc=pbc)
    inside.calc, outside = makers_calculator(kind), inside.copy()
    outside.translate((0, 0, -5))
    wrapped = outside.copy()
    wrapped.wrap(pbc=True)
    for atoms in outside, wrapped:
        found = dispersion_correction(kind, "PBE", atoms, 0, 1)
        assert found.energy * Hartree == pytest.approx(inside.get_potential_energy(), abs=1e-6)
        assert_allclose(found.forces * Hartree / Bohr, inside.get_forces(), atol=1e-5)
