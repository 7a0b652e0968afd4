"""The protocols with spinors."""

import hashlib

import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import InputError

from ase_adaptive import AdaptiveDFT
from ase_adaptive.parameters import Settings, normalise
from ase_adaptive.pseudo.library import entry_of_protocol, requests
from ase_adaptive.pseudo.protocol_tables import COLUMNS, COUPLED, picks, protocol_entries
from tests.relativistic_upf import write_relativistic_upf

NAMES = ("fast-1", "balanced-1", "precise-1")
GGAS_AND_LDA = COLUMNS[:4]


def families(symbols, **keywords):
    settings = Settings.from_mapping(normalise(keywords))
    return [request.family for request in requests(symbols, settings.pseudopotentials, settings.xc)]


def test_fast_keeps_its_installed_files_and_all_atoms_couple():
    scalar, coupled = (
        AdaptiveDFT(protocol="fast", spinorbit=on).describe(bulk("GaAs", "zincblende", 5.65)) for on in (None, True)
    )
    assert coupled["pseudopotentials"] == scalar["pseudopotentials"]
    assert "felt by Ga, As\n" in coupled["summary"] and not coupled["warnings"]
    assert all(picks("fast-1" + COUPLED, column) == picks("fast-1", column) for column in GGAS_AND_LDA)


@pytest.mark.parametrize("name", NAMES[1:])
@pytest.mark.parametrize("functional", GGAS_AND_LDA)
def test_every_element_up_to_radon_has_a_data_set_that_couples_and_is_fetched(name, functional):
    coupled, fetched = picks(name + COUPLED, functional), set(protocol_entries(name, []))
    assert len(coupled) == 86
    for symbol in coupled:
        entry, usual = (entry_of_protocol(name + ending, symbol, functional) for ending in (COUPLED, ""))
        assert entry.family.name.startswith(("gpaw", "jth", "pseudodojo-0.4-fr")) and entry in fetched
        assert entry == usual or not usual.family.name.startswith(("gpaw", "jth"))
        assert not entry.family.name.startswith("jth") or symbol not in ("Si", "Se")  # these cannot be read
        lacks_own = functional == "RPBE" or (name, functional, symbol) == ("balanced-1", "PBEsol", "Se")
        assert lacks_own or entry == usual or functional.lower() in entry.family.name.split("-")


@pytest.mark.parametrize(
    ("name", "checksum"), list(zip(NAMES, ["7fc13d9bc88df8e5", "756813c681c2ff45", "0ba9f56d9f9b53fc"], strict=True))
)
def test_the_files_for_coupling_never_change(name, checksum):
    files = [entry_of_protocol(name + COUPLED, s, xc).sha256 for xc in GGAS_AND_LDA for s in picks(name + COUPLED, xc)]
    assert hashlib.sha256(" ".join(files).encode()).hexdigest()[:16] == checksum


def test_the_keyword_selects_them_but_not_over_the_users_own():
    scalar, coupled = "dojo.nc.sr.pbe.v0_5_1-fix.standard.upf", "dojo.nc.fr.pbe.v0_4.standard.upf"
    assert families(["Si"], protocol="balanced") == families(["Si"], protocol="balanced", spinorbit=False) == [scalar]
    assert families(["Si"], pseudopotentials="protocol:balanced-1", spinorbit=True) == [coupled]
    assert families(["Si", "O"], protocol="balanced", pseudopotentials={"O": "gth"}, spinorbit=True) == [coupled, ""]


def test_an_element_without_such_a_data_set_is_refused():
    with pytest.raises(InputError, match=r"balanced-1 has no data set for U that has spin-orbit coupling. Give one"):
        AdaptiveDFT(protocol="balanced", spinorbit=True).describe(bulk("U", "bcc", 3.4))
    assert protocol_entries("balanced-1", ["U"])


@pytest.mark.parametrize(("moments", "spinorbit"), [(None, True), ([(1, 0, 0), (0, 1, 0)], None)])
def test_a_protocol_does_not_turn_on_the_search_that_spinors_lack(moments, spinorbit):
    oxygen = Atoms("O2", [(0, 0, 0), (0, 0, 1.2)], cell=(8, 8, 9))
    calc = AdaptiveDFT(protocol="fast")
    assert calc._state.plan(oxygen, calc._keywords).settings.ground_state is True
    oxygen.set_initial_magnetic_moments(moments)
    calc.set(spinorbit=spinorbit)
    plan = calc._state.plan(oxygen, calc._keywords)
    assert plan.settings.ground_state is False
    assert plan.choices.moments.tolist() == [list(moment) for moment in moments or [(0, 0, 1)] * 2]


def test_the_log_says_which_atoms_feel_the_coupling(tmp_path):
    crystal, path = bulk("SiC", "zincblende", 4.36), write_relativistic_upf(tmp_path / "Si.upf", ("Si", "GTH-PBE-q4"))
    crystal.set_initial_magnetic_moments([(1, 0, 0), (0, 0.5, 0)])
    summary = AdaptiveDFT(pseudopotentials={"Si": path, "C": "gth"}, spinorbit=True).describe(crystal)["summary"]
    assert "felt by Si; not by C" in summary and "(1.000, 0.500, 0.000) μB" in summary
    with pytest.raises(InputError, match=r"none of these has it.*pseudopotentials='gpaw'"):
        AdaptiveDFT(protocol="fast", pseudopotentials="gth", spinorbit=True).describe(crystal)
