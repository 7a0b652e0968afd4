import gzip
import hashlib
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.files import MAX_FILE_BYTES, find_file, read_pseudopotential
from ase_adaptive.pseudo.gth_table import named_entry, table_pseudopotential
from tests.pseudo_files import CORE_CHARGE, CORE_WIDTH, write_cp2k, write_hgh, write_psp8, write_upf

Q = np.linspace(0.05, 14, 30)
SILICON = ("Si", "GTH-PADE-q4")
WRITERS: dict[str, Callable[..., Path]] = {
    "upf2": write_upf,
    "upf1": partial(write_upf, version=1, mesh="log"),
    "psp8": write_psp8,
    "cp2k": write_cp2k,
    "hgh10": write_hgh,
    "hgh3": partial(write_hgh, pspcod=3),
}


@pytest.fixture(scope="module")
def silicon(tmp_path_factory: pytest.TempPathFactory) -> dict[str, bytes]:
    folder = tmp_path_factory.mktemp("silicon")
    return {kind: write(folder / kind, SILICON).read_bytes() for kind, write in WRITERS.items()}


def read(folder: Path, content: bytes) -> Pseudopotential:
    (folder / "given.psp").write_bytes(content)
    return read_pseudopotential(folder / "given.psp")


def operator(pseudo: Pseudopotential) -> np.ndarray:
    """V_loc(q) and each V_l(q, q'), which do not depend on how a format splits or rotates them."""
    parts = [
        pseudo.local.form_factor(Q) - 4 * np.pi * pseudo.valence * np.exp(-((Q * pseudo.local_width) ** 2) / 2) / Q**2
    ]
    for channel in pseudo.channels:
        p = np.array([Q**channel.l * projector.form_factor(Q) for projector in channel.projectors])
        parts.append((p.T @ channel.coupling @ p).ravel())
    return np.concatenate(parts)


@pytest.mark.parametrize("entry", [SILICON, ("H", "GTH-PADE-q1"), ("Y", "GTH-PADE-q3"), ("La", "GTH-PADE-q11")])
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_operator(tmp_path: Path, kind: str, entry: tuple[str, str]) -> None:
    path = WRITERS[kind](tmp_path / "file", entry)
    pseudo, expected = read_pseudopotential(path), table_pseudopotential(named_entry(*entry))
    assert (pseudo.symbol, pseudo.valence, pseudo.functional) == (entry[0], expected.valence, "LDA")
    assert pseudo.digest == hashlib.sha256(path.read_bytes()).hexdigest()
    assert operator(pseudo) == pytest.approx(operator(expected), rel=1e-6, abs=2e-5)


@pytest.mark.parametrize("kind", ["upf2", "upf1", "psp8"])
def test_core_density(tmp_path: Path, kind: str) -> None:
    pseudo = read_pseudopotential(WRITERS[kind](tmp_path / "file", ("Si", "GTH-PBE-q4"), core=True))
    assert pseudo.functional == "PBE"
    assert pseudo.core is not None
    assert pseudo.core.form_factor(Q) == pytest.approx(CORE_CHARGE * np.exp(-((Q * CORE_WIDTH) ** 2) / 2), abs=1e-8)


def test_noise_in_the_tail_of_the_local_potential_is_ignored(tmp_path: Path, silicon: dict[str, bytes]) -> None:
    body = re.findall(rb"(?s)<PP_LOCAL>(.*)</PP_LOCAL>", silicon["upf2"])[0]
    noisy = silicon["upf2"].replace(body, b" ".join(body.split()[:600] + [b"-0.7"] * 1200))
    assert (operator(read(tmp_path, noisy)) == operator(read(tmp_path, silicon["upf2"]))).all()


HARMLESS: dict[str, Callable[[bytes], bytes]] = {
    "crlf": lambda text: text.replace(b"\n", b"\r\n"),
    "crlf converted twice": lambda text: text.replace(b"\n", b"\r\r\n"),
    "blank lines first": lambda text: b"\n \n" + text,
    "from a web page": lambda text: re.sub(r"-(?=\d)", "\u2212", text.decode()).replace(" ", "\xa0").encode(),
    "end mark of dos": lambda text: text + b"\x1a",
    "bom": lambda text: b"\xef\xbb\xbf" + text,
    "utf-16": lambda text: text.decode().encode("utf-16"),
    "latin-1": lambda text: re.sub(rb"comment|Tabulated|Pseudopotential", b"\xc5ngstr\xf6m \x85", text),
    "d exponents": lambda text: re.sub(rb"(\d)E([-+])", rb"\1d\2", text),
    "long exponents": lambda text: re.sub(rb"(\d)E(-\d{3})", rb"\1\2", text),
    "lower case": bytes.lower,
    "upper case": bytes.upper,
    "tabs": lambda text: text.replace(b" ", b"\t"),
    "single quotes": lambda text: text.replace(b'"', b"'"),
    "no last line break": bytes.rstrip,
    "gzip": gzip.compress,
}


@pytest.mark.parametrize("change", HARMLESS)
def test_how_a_file_was_saved_changes_nothing(tmp_path: Path, silicon: dict[str, bytes], change: str) -> None:
    for kind, content in silicon.items():
        plain, changed = read(tmp_path, content), read(tmp_path, HARMLESS[change](content))
        assert (changed.symbol, changed.functional) == ("Si", "LDA"), kind
        assert (operator(changed) == operator(plain)).all(), kind


@pytest.mark.parametrize("kind", WRITERS)
def test_a_truncated_file_is_never_misread(tmp_path: Path, silicon: dict[str, bytes], kind: str) -> None:
    content = silicon[kind]
    expected, refusals = operator(read(tmp_path, content)), 0
    sizes = range(0, len(content), 1 if len(content) < 1000 else len(content) // 30)
    for size in sizes:
        try:
            assert (operator(read(tmp_path, content[:size])) == expected).all(), content[:size][-80:]
        except BadInput as error:
            assert "given.psp" in str(error)
            refusals += 1
    assert refusals > 0.8 * len(sizes)


@pytest.mark.parametrize(
    ("kind", "old", "new", "reason"),
    [
        ("upf2", b'pseudo_type="NC"', b'pseudo_type="USPP"', "PP_AUGMENTATION> is missing"),
        ("upf2", b'is_ultrasoft="F" is_paw="F"', b'is_ultrasoft="T" is_paw=".true."', "PP_AUGMENTATION> is missing"),
        ("upf2", b'has_so="F"', b'has_so="T"', "fully relativistic"),
        ("upf2", b'mesh_size="1800"', b'mesh_size="2000000000"', "from 16 to 20000"),
        ("upf2", b'mesh_size="1800"', b'mesh_size="1801"', "1800 values, not 1801"),
        ("upf2", b'element="Si"', b'element="Xx"', "no chemical symbol"),
        ("upf2", b'pseudo_type="NC"', b'pseudo_type="1/r"', "bare Coulomb"),
        ("upf2", b'number_of_proj="3"', b'number_of_proj="33"', "more than 32. That is outside the limits"),
        ("upf2", b"<PP_RAB>\n", b"<PP_RAB>\n999999*0.01 ", "more than 20000 values"),
        ("upf2", b"</PP_DIJ>", b"1.0 </PP_DIJ>", "10 values, not 9"),
        ("upf2", b'z_valence="4.0"', b'z_valence="nan"', "not a finite number"),
        ("upf2", b'z_valence="4.0"', b'z_valence="2+2"', "where a number belongs"),
        ("upf2", b'z_valence="4.0"', b'z_valence="5.0"', "charge 4.000, not of its valence 5"),
        ("upf2", b'core_correction="F"', b'core_correction="T"', "PP_NLCC> is missing"),
        ("upf2", b'number_of_proj="3"', b'number_of_proj="0"', "3 <PP_BETA> sections, not 0"),
        ("upf2", b'angular_momentum="1"', b'angular_momentum="4"', "l = 4"),
        ("upf2", b"<PP_RAB>\n1.0", b"<PP_RAB>\n-1.0", "weights"),
        ("upf2", b"<PP_R>\n0.0", b"<PP_R>\n1.0", "does not increase"),
        ("upf2", b"<PP_MESH>", b"<A>" * 100, "nested"),
        ("upf2", b"<PP_MESH>", b"<A/>" * 5000, "more than 2000 tags"),
        ("upf1", b"NC Norm", b"US Norm", "PP_QIJ> is missing"),
        ("upf1", b"<PP_MESH>", b"<PP_ADDINFO>\n1 1.5\n</PP_ADDINFO><PP_MESH>", "fully relativistic"),
        ("psp8", b"1 1 extension", b"3 1 extension", "fully relativistic"),
        ("psp8", b"\n8 1", b"\n7 1", "PAW"),
        ("psp8", b"\n8 1", b"\n6 1", "pspcod 6"),
        ("cp2k", b"\n#\n", b"\nSi GTH-PBE-q4\n", "file of its own"),
        ("cp2k", b"0.44 ", b"0.0 ", "radius"),
        ("cp2k", b"\n2 \n", b"\nNLCC 1\n0.2 1 5.0\n2\n", "core correction"),
    ],
)
def test_refusals_name_the_file_and_the_reason(
    tmp_path: Path, silicon: dict[str, bytes], kind: str, old: bytes, new: bytes, reason: str
) -> None:
    assert old in silicon[kind]
    with pytest.raises(BadInput, match=rf"given\.psp: .*{reason}"):
        read(tmp_path, silicon[kind].replace(old, new))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: b" " * (MAX_FILE_BYTES + 1), "16 MiB"),
        (lambda: gzip.compress(b" " * (2 * MAX_FILE_BYTES), 1), "16 MiB"),
        (lambda: gzip.compress(b"<UPF>" * 100)[:-9], "truncated"),
        (lambda: b"<UPF " + b"a='\"" * 10**6, "PP_HEADER"),
        (lambda: b"<UPF>" + (b"<a " + b"x" * 1000) * 1500, "truncated"),
        (lambda: b"<!DOCTYPE html><html>404</html>", "unknown format"),
    ],
)
def test_oversized_and_foreign_files_are_refused_quickly(
    tmp_path: Path, make: Callable[[], bytes], reason: str
) -> None:
    content, start = make(), time.process_time()
    with pytest.raises(BadInput, match=reason):
        read(tmp_path, content)
    assert time.process_time() - start < 2


@pytest.mark.parametrize(
    "name",
    ["S.upf", "s_pbe_v1.4.UPF.gz", "S.pbe-hgh.UPF", "16s.6.hgh", "S-q6", "S.psp8", "S.xml", "S.GGA_PBE-JTH.xml.gz"],
)
def test_files_are_found_under_the_usual_names(tmp_path: Path, name: str) -> None:
    for other in (name, "Si.upf", "Se-q6.gth", "Cs.upf", "S.cif", "._S.upf"):
        (tmp_path / other).touch()
    assert find_file(tmp_path, "S").name == name


def test_a_folder_must_hold_exactly_one_candidate(tmp_path: Path) -> None:
    with pytest.raises(BadInput, match="no pseudopotential for O"):
        find_file(tmp_path, "O")
    for name in ("O.upf", "o.psp8"):
        (tmp_path / name).touch()
    with pytest.raises(BadInput, match=r"O\.upf, o\.psp8"):
        find_file(tmp_path, "O")


def test_other_xml_beside_a_pseudopotential_is_overlooked(tmp_path: Path) -> None:
    for name in ("Si.upf", "si.xml"):
        (tmp_path / name).touch()
    assert find_file(tmp_path, "Si").name == "Si.upf"


def test_the_title_of_an_abinit_file_may_be_blank(tmp_path: Path, silicon: dict[str, bytes]) -> None:
    for content in (silicon["psp8"], silicon["hgh3"], silicon["hgh10"]):
        untitled = content[content.index(b"\n") :]
        assert (operator(read(tmp_path, untitled)) == operator(read(tmp_path, content))).all()


def test_a_psp8_title_cuts_off_ringing_but_never_a_projector(tmp_path: Path, silicon: dict[str, bytes]) -> None:
    def with_radius(radius: float) -> np.ndarray:
        return operator(read(tmp_path, silicon["psp8"].replace(b"\n", b" r_core= 0.50 %.2f\n" % radius, 1)))

    whole = operator(read(tmp_path, silicon["psp8"]))
    assert np.array_equal(with_radius(1.0), whole)
    assert 0 < abs(with_radius(2.2) - whole).max() < 0.02 * abs(whole).max()
