"""Which data set each protocol takes."""

import hashlib
import json

import pytest
from ase.build import bulk
from ase.calculators.calculator import InputError

from ase_adaptive import AdaptiveDFT
from ase_adaptive.cli.main import main
from ase_adaptive.pseudo import tables
from ase_adaptive.pseudo.download import is_installed
from ase_adaptive.pseudo.library import entry_of_protocol
from ase_adaptive.pseudo.protocol_tables import COLUMNS, ORBITAL_DEPENDENT, picks, protocol_entries

NAMES = ("fast-1", "balanced-1", "precise-1")


def test_every_element_of_any_table_is_covered():
    anywhere = {symbol for family in tables.FAMILIES.values() for symbol in family.entries}
    assert picks("balanced-1", "PBE").keys() == picks("precise-1", "PBEsol").keys() == anywhere
    assert all(picks("fast-1", column).keys() == tables.TABLES["gpaw"]["PBE"].entries.keys() for column in COLUMNS)
    assert all(is_installed(entry.family) for entry in protocol_entries("fast-1", []))


@pytest.mark.parametrize("name", NAMES[1:])
@pytest.mark.parametrize("functional", ["LDA", "PBEsol", "RPBE", "revPBE"])
def test_another_functional_takes_the_matching_files(name, functional):
    for symbol in "H", "O", "Si", "Fe", "Pt":
        assert functional.lower() in entry_of_protocol(name, symbol, functional).family.name.split("-")


def test_the_files_follow_a_change_of_the_functional():
    for keywords in {"protocol": "fast"}, {"pseudopotentials": "gpaw"}:
        atoms = bulk("Al")
        atoms.calc = AdaptiveDFT(ecut=250, kpts=(1, 1, 1), txt=None, threads=1, **keywords)
        atoms.get_potential_energy()
        atoms.calc.set(xc="LDA")
        assert atoms.calc.describe(atoms)["pseudopotentials"]["Al"]["name"].startswith("Al.LDA")


def test_no_folder_is_mistaken_for_a_protocols_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "gpaw", "fast", "fast-1":
        (tmp_path / name).mkdir()
    assert "gpaw-pbe" in AdaptiveDFT(protocol="fast").describe(bulk("Si"))["pseudopotentials"]["Si"]["name"]


def test_the_protocol_supplies_what_a_dict_leaves_out():
    crystal = bulk("TcC", "rocksalt", a=4.3)
    with pytest.raises(InputError, match=r"no data set for Tc. Use protocol='balanced-1'"):
        AdaptiveDFT(protocol="fast").describe(crystal)
    chosen = AdaptiveDFT(protocol="fast", pseudopotentials={"Tc": "gth"}).describe(crystal)
    assert [entry["name"][:5] for entry in chosen["pseudopotentials"].values()] == ["GTH-P", "C.PBE"]
    assert "far below" in chosen["warnings"][0]


def test_fetch_takes_a_protocol(capsys):
    assert main(["fetch", "fast", "Si", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["files"]) == 4


@pytest.mark.parametrize(
    ("name", "checksum"), list(zip(NAMES, ["55afd08e2d28479e", "7917edf605e20376", "2c0052bb27c3a40d"], strict=True))
)
def test_the_files_of_a_released_protocol_never_change(name, checksum):
    functionals = ("PBE", "PBEsol", "LDA", "RPBE", "revPBE", "r2SCAN")
    files = [
        entry_of_protocol(name, symbol, functional).sha256
        for functional, column in zip(functionals, [*COLUMNS[:4], "RPBE", COLUMNS[4]], strict=True)
        for symbol in picks(name, column)
    ]
    assert hashlib.sha256(" ".join(files).encode()).hexdigest()[:16] == checksum


@pytest.mark.parametrize("name", NAMES)
def test_meta_ggas_and_hybrids_share_data_sets_that_serve_them(name):
    for symbol in picks(name, ORBITAL_DEPENDENT):
        entry = entry_of_protocol(name, symbol, "HSE06")
        assert entry == entry_of_protocol(name, symbol, "r2SCAN")
        # SSSP asks for no finer density than four times the cutoff only for its norm-conserving files.
        assert not entry.family.name.startswith("jth") and entry.density_over_ecut in (None, 4)
