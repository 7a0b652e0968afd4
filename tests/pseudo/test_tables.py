"""The registry: its index, what a name means, and how a copy of a table's file is known."""

import gzip
import hashlib
import re
from pathlib import Path

import gpaw_data
import pytest

from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import physics
from ase_adaptive.pseudo import dojo, tables
from ase_adaptive.pseudo.download import local_file
from ase_adaptive.pseudo.files import parse_pseudopotential, read_pseudopotential
from ase_adaptive.pseudo.fingerprint import fingerprint
from ase_adaptive.pseudo.library import load_pseudopotentials, source_notes, table_entry
from tests.pseudo_files import write_upf

EFFICIENCY, PRECISION = (tables.TABLES[f"sssp-{kind}"]["PBE"] for kind in ("efficiency", "precision"))


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "file"
    return {s: write_upf(path, (s, f"GTH-PBE-q{q}")).read_text() for s, q in (("Al", 3), ("Si", 4))}


@pytest.fixture
def registry(texts, tmp_path, monkeypatch):
    """Al is in PseudoDojo, and one file of Si is in both tables of SSSP. All are in the cache."""
    sums = {s: (hashlib.sha256(text.encode()).hexdigest(), fingerprint(text)) for s, text in texts.items()}
    index = {folder: {} for folder in tables.FAMILIES}
    for family, ecut in ((EFFICIENCY, 15), (PRECISION, 25)):
        index[family.folder]["Si"] = tables.Entry(family, "Si", *sums["Si"], ecut, 4)
        put(tmp_path / "cache" / family.folder / "Si.upf", texts["Si"])
    put(tmp_path / "cache" / dojo.TABLE_NAME / "Al.upf", texts["Al"])
    monkeypatch.setattr(tables, "_index", lambda: index)
    monkeypatch.setattr(dojo, "entries", lambda: {"Al": dojo.DojoEntry(23, *sums["Al"])})
    monkeypatch.setattr("ase_adaptive.pseudo.download._download", lambda *_: pytest.fail("it is in the cache"))
    monkeypatch.setenv("ASE_ADAPTIVE_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode())
    return path


def test_the_index_holds_the_published_tables():
    sizes = {name: [len(family.entries) for family in families.values()] for name, families in tables.TABLES.items()}
    assert (sizes["gpaw"], sizes["jth"], sizes["sssp-efficiency"]) == ([83, 83, 68, 68], [86] * 3, [103] * 2)
    iron = table_entry("sssp-precision", "Fe")
    assert (iron.ecut, iron.density_over_ecut, table_entry("jth", "Fe").ecut) == (45, 12, 12)
    assert table_entry("sg15", "Fe").cutoff is None


@pytest.mark.parametrize(
    ("symbol", "functional", "name"),
    [
        ("Ni", "PBE", "Ni.PBE.gz"),
        ("H", "LDA", "H.LDA.gz"),
        ("O", "revPBE", "O.revPBE.gz"),
        ("Si", "PBEsol", "Si.PBE.gz"),
        ("Gd", "RPBE", "Gd.PBE.gz"),
    ],
)
def test_gpaw_is_installed(symbol, functional, name):
    entry = table_entry("gpaw", symbol, functional)
    path = local_file(entry)
    assert path == gpaw_data.datapath() / name
    text = gzip.decompress(path.read_bytes()).decode().replace("\n", " \n")
    assert tables.identify(symbol, "", text, tables.name_of_file(Path("copy.xml"), text)) == entry


def test_gpaw_may_be_packed_again_but_not_changed(tmp_path, monkeypatch):
    entry = table_entry("gpaw", "H")
    plain = gzip.decompress(local_file(entry).read_bytes())
    monkeypatch.setattr(gpaw_data, "datapath", lambda: tmp_path)
    (path := tmp_path / "H.PBE.gz").write_bytes(gzip.compress(plain, 1))
    assert local_file(entry) == path
    for content in (gzip.compress(plain.replace(b"0.9", b"0.8")), gzip.compress(plain)[:500]):
        path.write_bytes(content)
        with pytest.raises(BadInput, match="gpaw-data"):
            local_file(entry)


def test_a_missing_element_names_a_table_that_has_it():
    with pytest.raises(BadInput, match=r"gpaw has no pseudopotential for U.*'U': 'sssp-efficiency'"):
        load_pseudopotentials(["U"], "gpaw", "PBE")


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text + "\n",
        lambda text: text.replace("\n", " \r\n").lower(),
        lambda text: text.replace("Tabulated", "Copied on 1 May 2025").replace("<PP_MESH>", "<!-- 1 2 --><PP_MESH>"),
        lambda text: re.sub(r"(\d)E([-+])", r"\g<1>0D\2", text),
    ],
)
def test_a_copy_is_known_by_its_numbers(registry, texts, tmp_path, change):
    pseudo = read_pseudopotential(put(tmp_path / "mine.upf", change(texts["Al"])))
    assert (pseudo.ecut, pseudo.name) == (23, "mine.upf from pseudodojo-0.4.1-pbe")


def test_one_changed_digit_makes_another_file(registry, texts, tmp_path):
    changed = texts["Al"].replace("1.0000000000000E-02", "1.0000000000001E-02", 1)
    assert "pseudo-atom" in read_pseudopotential(put(tmp_path / "Al.upf", changed)).ecut_source
    assert "pseudo-atom" in parse_pseudopotential(changed.encode(), "Al.upf from pseudodojo-0.4.1-pbe").ecut_source


def test_a_shared_file_has_the_cutoff_of_its_table_also_when_restored(registry, texts, tmp_path):
    """By its path, a norm-conserving file has the cutoff that it had before its table had a name."""
    elsewhere, derived = put(tmp_path / "Si.upf", texts["Si"]), parse_pseudopotential(texts["Si"].encode(), "Si.upf")
    assert "pseudo-atom" in derived.ecut_source and derived.ecut not in (15, 25)
    for source, ecut in (("sssp-efficiency", 15), ("sssp-precision", 25), (elsewhere, derived.ecut)):
        (pseudo,) = load_pseudopotentials(["Si"], source, "PBE")
        assert pseudo.ecut == parse_pseudopotential(pseudo.text.encode(), pseudo.name).ecut == ecut


def test_what_was_stored_before_its_table_was_known_keeps_its_cutoff(registry, texts):
    assert "pseudo-atom" in parse_pseudopotential(texts["Si"].encode(), "Si.upf").ecut_source
    assert "pseudo-atom" in parse_pseudopotential(texts["Al"].encode() + b"\n", "Al.upf").ecut_source
    assert parse_pseudopotential(texts["Al"].encode(), "Al.upf").ecut == 23


def notes(symbols, choice):
    choice = physics.pseudopotentials(choice)
    return source_notes(symbols, choice, load_pseudopotentials(symbols, choice, "PBE"))


def test_tables_mix_and_each_is_cited(registry):
    choice = {"Al": "pseudodojo", "Si": "SSSP-Efficiency", "H": "gth", "O": "gth"}
    aluminium, silicon, others = notes(["Al", "Si", "H", "O", "H"], choice)
    assert aluminium.startswith("Al from pseudodojo-0.4.1-pbe: van Setten")
    assert silicon.startswith("Si from sssp-1.3.0-pbe-efficiency: Prandini")
    assert others.startswith("H, O from the embedded GTH table: Krack")


def test_a_folder_wins_over_a_new_name_and_the_log_says_so(registry, tmp_path):
    for name in ("sssp-efficiency", "pseudodojo"):
        (tmp_path / name).mkdir()
    with pytest.raises(BadInput, match=r"no pseudopotential for Si.*write 'table:sssp-efficiency'"):
        notes(["Si"], "sssp-efficiency")
    write_upf(tmp_path / "sssp-efficiency" / "Si.upf", ("Si", "GTH-PADE-q4"))
    (note,) = notes(["Si"], "sssp-efficiency")
    assert str(tmp_path / "sssp-efficiency") in note
    assert ["Prandini" in note for note in notes(["Si"], "table:sssp-efficiency")] == [True]
    assert ["van Setten" in note for note in notes(["Al"], "pseudodojo")] == [True]


def test_names_get_one_spelling_and_paths_keep_theirs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "JTH").mkdir()
    given = [" GPAW", "Table:JTH", "JTH", Path("JTH")]
    assert [physics.pseudopotentials(value) for value in given] == ["gpaw", "table:jth", "JTH", "JTH"]
    with pytest.raises(BadInput, match="does not exist"):
        notes(["Si"], Path("gpaw"))
