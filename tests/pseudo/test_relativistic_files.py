"""Fully relativistic files in UPF."""

import re

import numpy as np
import pytest

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.gth_table import named_entry, table_pseudopotential
from ase_adaptive.pseudo.spin_orbit import has_spin_orbit, is_fully_relativistic
from tests.pseudo.test_files import SILICON, Q, operator, read
from tests.pseudo.test_upf_quirks import as_schema, swap
from tests.pseudo_files import write_upf
from tests.relativistic_upf import write_relativistic_upf

K = 0.07


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    path = tmp_path_factory.mktemp("upf") / "Si.upf"
    return {version: write_relativistic_upf(path, SILICON, K, version).read_text() for version in (1, 2)}


def with_j_on_each_function(text):
    """As the XML schema has it."""
    for i, j in re.findall(r'<PP_RELBETA\.(\d) .*jjj="(.*)"', text):
        text = text.replace(f"<PP_BETA.{i} ", f'<PP_BETA.{i} tot_ang_mom="{j}" ')
    for i, j in re.findall(r'<PP_RELWFC\.(\d) .*jchi="(.*)"', text):
        text = text.replace(f"<PP_CHI.{i} ", f'<PP_CHI.{i} jchi="{j}" ')
    return as_schema(re.sub(r"(?s)<PP_SPIN_ORB>.*</PP_SPIN_ORB>", "", text))


def coupling_of(channel):
    """The operator that multiplies L·σ, between plane waves."""
    p = np.array([Q**channel.l * projector.form_factor(Q) for projector in channel.projectors])
    return p.T @ channel.spin_orbit @ p


FORMS = {"version 1": (1, str), "version 2": (2, str), "the XML schema": (2, with_j_on_each_function)}


@pytest.mark.parametrize("form", FORMS)
def test_the_mean_over_j_and_the_coupling_are_those_that_made_the_file(tmp_path, texts, form):
    version, change = FORMS[form]
    pseudo, scalar = read(tmp_path, change(texts[version]).encode()), table_pseudopotential(named_entry(*SILICON))
    assert is_fully_relativistic(pseudo) and has_spin_orbit(pseudo) and not has_spin_orbit(scalar)
    assert operator(pseudo) == pytest.approx(operator(scalar), rel=1e-6, abs=2e-5)
    p = Q * scalar.channels[1].projectors[0].form_factor(Q)
    assert coupling_of(pseudo.channels[1]) == pytest.approx(K / 2 * np.outer(p, p), abs=1e-6)  # S = σ / 2


@pytest.mark.parametrize("version", [1, 2])
def test_the_two_j_of_a_shell_become_one_orbital(tmp_path, texts, version):
    orbitals = [o for o in read(tmp_path, texts[version].encode()).atom.orbitals if o.from_file]
    scalar = [o for o in read(tmp_path, write_upf(tmp_path / "s", SILICON).read_bytes()).atom.orbitals if o.from_file]
    assert [(o.label, o.occupation) for o in orbitals] == [("3s", 2), ("3p", pytest.approx(2))]
    for own, other in zip(orbitals, scalar, strict=True):
        assert own.radial.form_factor(Q) == pytest.approx(other.radial.form_factor(Q), abs=1e-6)


def test_a_scalar_file_may_carry_the_section_with_j_of_zero(tmp_path):
    text = write_upf(tmp_path / "s", SILICON, version=1).read_text()
    text += "<PP_ADDINFO>\n3S 1 0 0.00 2.00\n3P 2 1 0.00 2.00\n0 0.00\n0 0.00\n1 0.00\n-7 100 14 0.0125\n</PP_ADDINFO>"
    assert not is_fully_relativistic(read(tmp_path, text.encode()))


def coupling_two_j(text):
    body = re.search(r"(?s)<PP_DIJ[^>]*>(.*)</PP_DIJ>", text)[1]
    matrix = np.array(body.split(), float).reshape(4, 4)
    matrix[2, 3] = matrix[3, 2] = 0.1
    return text.replace(body, " ".join(map(str, matrix.ravel())))


FAULTS = {
    "no section": (2, swap(r"(?s)<PP_SPIN_ORB>.*</PP_SPIN_ORB>", ""), "PP_RELBETA.1> is missing"),
    "a projector without j": (2, swap(r"<PP_RELBETA\.4.*", ""), "PP_RELBETA.4> is missing"),
    "an orbital without j": (2, swap(r"<PP_RELWFC\.3.*", ""), "PP_RELWFC.3> is missing"),
    "a j that l cannot have": (2, swap('jjj="1.5"', 'jjj="2.5"'), "l = 1 and j = 2.5"),
    "a negative j": (2, swap('lll="0" jjj="0.5"', 'lll="0" jjj="-0.5"'), "l = 0 and j = -0.5"),
    "a j that is no number": (2, swap('jjj="1.5"', 'jjj="3/2"'), "jjj"),
    "two j coupled": (2, coupling_two_j, "different total angular momentum"),
    "a header that denies it": (2, swap('has_so="T"', 'has_so="F"'), "has_so"),
    "ultrasoft": (2, swap('is_ultrasoft="F"', 'is_ultrasoft="T"'), "fully relativistic, and ultrasoft or PAW"),
    "a line of a projector lost": (1, swap(r"\n1 1\.5\n", "\n"), "gives j for 3 projectors, not 4"),
    "a line of an orbital lost": (1, swap(r"\n3P 3 1 1\.5.*", ""), "does not give j for each orbital"),
    "cut inside the section": (1, swap("</PP_ADDINFO>", ""), "truncated"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named(tmp_path, texts, fault):
    version, change, message = FAULTS[fault]
    with pytest.raises(BadInput, match=message):
        read(tmp_path, change(texts[version]).encode())
