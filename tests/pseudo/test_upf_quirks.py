"""What generators write and pw.x reads, though no specification allows it."""

import re

import numpy as np
import pytest
from scipy.special import erf

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.formats.text import Refused
from ase_adaptive.pseudo.functionals import normalised_functional
from ase_adaptive.pseudo.gth_table import named_entry, table_pseudopotential
from ase_adaptive.pseudo.tabulated import RadialData, tabulated_pseudopotential
from tests.pseudo.test_files import SILICON, Q, operator, read
from tests.pseudo_files import local_potential, projectors, write_upf


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    path = tmp_path_factory.mktemp("upf") / "Si.upf"
    return {version: write_upf(path, SILICON, version=version).read_text() for version in (1, 2)}


def as_schema(text):
    header = re.search(r"(?s)<PP_HEADER(.*?)/>", text)
    pairs = re.findall(r'(\w+)="(.*?)"', header[1].replace("pseudo_type", "type"))
    text = text.replace(header[0], f"<pp_header>{''.join(f'<{k}>{v}</{k}>' for k, v in pairs)}</pp_header>")
    return re.sub(r"(PP_[A-Z]+)(\.\d)?", lambda match: match[1].lower(), text).replace("UPF", "qe_pp:pseudo")


def with_short_projectors(text):
    def shortened(match):
        return f'{match[1]} size="700" cutoff_radius_index="700">{" ".join(match[2].split()[:700])}<'

    return re.sub(r'(<PP_BETA[^>]*) cutoff_radius_index="1800">([^<]*)<', shortened, text)


def swap(pattern, replacement):
    return lambda text: re.sub(pattern, replacement, text)


QUIRKS = {
    "a spare value in each projector": (1, swap(r"Beta L\n1800", "Beta L\n1799")),
    "radii after a projector": (1, swap("</PP_BETA>", "1.8 1.8\n3S\n</PP_BETA>")),
    "orbitals described in the header alone": (
        1,
        lambda text: re.sub(r"3[SP] \d \S+ Wavefunction", "Wavefunction", text).replace(
            "</PP_HEADER>", "Wavefunctions nl l occ\n3S 0 2.0\n3P 1 2.0\n</PP_HEADER>"
        ),
    ),
    "a closing tag missing": (1, swap("</PP_RAB>", "")),
    "a closing tag too many": (1, swap("</PP_MESH>", "</PP_MESH>\n</PP_MESH>")),
    "a spare value in each array": (2, swap(r"</PP_(R|RAB|LOCAL|BETA|CHI)\b", r"0.0 \g<0>")),
    "the size of the mesh wrong in the header": (
        2,
        lambda text: text.replace('mesh_size="1800"', 'mesh_size="1801"').replace("<PP_MESH>", '<PP_MESH mesh="1800">'),
    ),
    "projectors that end at their radius": (2, with_short_projectors),
    "repeat counts": (2, swap(r"(?s)<PP_RAB>.*</PP_RAB>", "<PP_RAB>1800*1.0d-2</PP_RAB>")),
    "flags left out": (2, swap(r'(pseudo_type|core_correction|has_so)="\w+"', "")),
    "flags blank": (2, swap('has_so="F"', 'has_so=""')),
    "an overflowed energy": (2, swap(r'pseudo_energy=".*?"', 'pseudo_energy="*****"')),
    "a label for the element": (2, swap('element="Si"', 'element="Si_sv"')),
    "an atomic number for the element": (2, swap('element="Si"', 'element="14"')),
    "notes after the end": (2, lambda text: text + "<INPUT> never closed"),
    "a misspelt tag among other data": (2, swap("</UPF>", "<PP_GIPAW><PP_A>1</PP_B></PP_GIPAW></UPF>")),
    "the XML schema": (2, as_schema),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_a_quirk_changes_nothing(tmp_path, texts, quirk):
    version, change = QUIRKS[quirk]
    assert change(texts[version]) != texts[version]
    plain, quirky = read(tmp_path, texts[version].encode()), read(tmp_path, change(texts[version]).encode())
    assert (quirky.symbol, quirky.functional) == ("Si", "LDA")
    assert operator(quirky) == pytest.approx(operator(plain), abs=1e-10)
    shells = [(o.label, o.occupation) for o in quirky.atom.orbitals if o.from_file]
    assert sorted(shells) == [("3p", 2), ("3s", 2)]


def test_the_schema_gives_the_true_reason_for_a_refusal(tmp_path, texts):
    with pytest.raises(BadInput, match="fully relativistic"):
        read(tmp_path, as_schema(texts[2].replace('has_so="F"', 'has_so="true"')).encode())


def test_the_steep_mesh_of_cp2k():
    """A mapped Gauss-Chebyshev mesh, which starts as i⁵. Weights that are a fifth off are still refused."""
    t = np.pi * np.arange(400, 0, -1) / 401
    gap = 2 / np.pi * (t - (1 + 2 / 3 * np.sin(t) ** 2) * np.sin(t) * np.cos(t))
    r, dr_di = np.log2(2 / gap), 16 / 3 / 401 * np.sin(t) ** 4 / gap / np.log(2)
    entry = named_entry("C", "GTH-PBE-q4")
    gth = entry.parameters()

    def tabulated(weights):
        data = RadialData(
            "C", 4, "PBE", r, weights, local_potential(gth, r), tuple(projectors(gth, r)), gth.channels[0].h
        )
        return tabulated_pseudopotential(data, "C.upf", "")

    assert operator(tabulated(dr_di)) == pytest.approx(operator(table_pseudopotential(entry)), rel=1e-6, abs=2e-5)
    with pytest.raises(Refused, match="weights"):
        tabulated(1.2 * dr_di)


def test_a_potential_that_reaches_its_coulomb_tail_late():
    r, width = 0.01 * np.arange(1, 1500), 1.8
    local = -9 * erf(r / (2**0.5 * width)) / r + 3 * np.exp(-(r**2) / (2 * width**2))
    data = RadialData("Cs", 9, None, r, np.full_like(r, 0.01), local, (), np.zeros((0, 0)))
    expected = np.exp(-((Q * width) ** 2) / 2) * (-36 * np.pi / Q**2 + 3 * (2 * np.pi * width**2) ** 1.5)
    assert operator(tabulated_pseudopotential(data, "Cs.upf", "")) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        (
            "LDA",
            ["PWLDA", "SLA+PZ", " SLA  PW   NOGX NOGC", "PZ SLA", "LDA PZ", "pw92", "XC-001L-012L-000I-000I-000I-000I"],
        ),
        ("PBE", ["SLA PW PBE PBE", "sla-pw-pbx-pbc", "PBX PBC PW SLA", "GGA-PBE", "XC_GGA_X_PBE+XC_GGA_C_PBE"]),
        ("PBE", ["XC-000I-000I-101L-130L-000I-000I", "XC-001I-004I-003I-004I-000I-000I", "SLA PW PBX PBC PBE"]),
        ("PBEsol", ["PBESOL", "SLA PW PSX PSC", "PBE-SOL", "GGA_X_PBE_SOL + GGA_C_PBE_SOL"]),
        ("revPBE", ["revPBE", "SLA PW REVX PBC", "SLA PW RPB PBE"]),
        ("SLA", ["SLA NOGX NOGC"]),
        ("SLA PW PBX", ["SLA PW PBX NOGC"]),
        ("PBE0", ["pbe0"]),
        (None, ["", "  "]),
    ],
)
def test_names_of_functionals(name, spellings):
    assert [normalised_functional(spelling) for spelling in spellings] == [name] * len(spellings)
