"""The readers of ultrasoft and PAW files against each other, and what they refuse."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.files import read_pseudopotential
from ase_adaptive.pseudo.formats.paw_xml import read_paw_xml
from tests.augmented_files import GRIDS, data_set, gpaw_path, gpaw_text, write_paw_upf, write_paw_xml, write_ultrasoft

Q = np.linspace(0, 7.9, 12)


def operators(path):
    """All that reaches the plane waves."""
    pseudo = read_pseudopotential(path)
    augmentation = pseudo.augmentation
    which, harmonic = augmentation.multipole_labels
    forms = np.array([radial.form_factor(Q) * Q**radial.l for radial in augmentation.radials])[which]
    return {
        "coupling": augmentation.coupling,
        "overlap": augmentation.overlap,
        "projectors": np.array([p.form_factor(Q) * Q**p.l for p in augmentation.projectors]),
        "charges": np.array([augmentation.multipoles * (harmonic == lm) @ forms for lm in range(9)]),
        "local": pseudo.local.form_factor(Q),
        "core": pseudo.core.form_factor(Q) if pseudo.core else np.zeros(len(Q)),
        "density": pseudo.atom.density.form_factor(Q),
    }


def assert_alike(found, expected, limit):
    for name, values in expected.items():
        assert_allclose(found[name], values, atol=limit * max(abs(values).max(), 1), rtol=0, err_msg=name)


@pytest.mark.parametrize("grid", GRIDS)
def test_every_grid_gives_the_same_operators(tmp_path, grid):
    """A uniform grid is too coarse for a core. The limit is that of the splines that move the functions."""
    name = "H" if grid == "r=d*i" else "O"
    assert_alike(operators(write_paw_xml(tmp_path / "a.xml", name, grid=grid)), operators(gpaw_path(name)), 2e-4)


@pytest.mark.parametrize("shape", ["sinc", "bessel"])
def test_operators_built_from_xml_are_those_tabulated_in_upf(tmp_path, shape):
    from_xml = operators(write_paw_xml(tmp_path / "O.xml", "O", shape))
    from_upf = operators(write_paw_upf(tmp_path / "O.upf", "O", shape))
    # In UPF the projectors end with the sphere, which changes the atom's density too.
    assert_alike(from_xml, {name: from_upf[name] for name in from_upf.keys() - {"projectors", "density"}}, 2e-4)
    assert abs(from_xml["charges"] - operators(gpaw_path("O"))["charges"]).max() > 0.01


@pytest.mark.parametrize("version", [1, 2])
def test_polynomials_give_the_charges_that_are_tabulated_by_degree(tmp_path, version):
    expected = operators(write_ultrasoft(tmp_path / "by degree.upf", "O", 2, "by degree"))
    assert_alike(operators(write_ultrasoft(tmp_path / "O.upf", "O", version)), expected, 1e-11)


def test_one_charge_serves_all_degrees_in_both_versions(tmp_path):
    first, second = (operators(write_ultrasoft(tmp_path / "O.upf", "O", version, "plain")) for version in (1, 2))
    assert_alike(first, second, 1e-11)
    data, radial = data_set("O"), [0, 1, 4, 5, 8]  # the first projector of each radial function
    assert_allclose(first["overlap"][np.ix_(radial, radial)], data.moments(0) * data.same_l, atol=1e-5)
    assert abs(first["charges"] - operators(write_ultrasoft(tmp_path / "O.upf", "O"))["charges"]).max() > 1e-3


@pytest.mark.parametrize("name", ["H", "O", "Ni", "Ni.v3", "Ce"])
def test_the_free_atom_holds_the_valence_and_the_files_occupations(name):
    pseudo, data = read_pseudopotential(gpaw_path(name)), data_set(name)
    assert pseudo.atom.density.form_factor(np.zeros(1)) == pytest.approx(data.valence, abs=1e-6)
    assert_allclose(pseudo.atom.matrices[0], np.diag(data.occupations), atol=0.02)


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    path = tmp_path_factory.mktemp("augmented") / "file"
    return {
        "xml": gpaw_text("O"),
        "paw": write_paw_upf(path, "O").read_text(),
        "upf1": write_ultrasoft(path, "O", 1).read_text(),
        "upf2": write_ultrasoft(path, "O", 2).read_text(),
    }


GRID = '<radial_grid eq="r=d*i" d="0.001" istart="0" iend="19999" id="other"/>'
REFUSALS = [
    ("xml", "</paw_setup>", "", "truncated"),
    ("xml", "<valence_states>", "<a>" * 100, "nested more than 16"),
    ("xml", "<valence_states>", "<a/>" * 5000, "more than 2000 tags"),
    ("xml", "<valence_states>", " " * 2**24, "more than 16 MiB"),
    ("xml", "<valence_states>", GRID * 1000, "1001 radial grids"),
    ("xml", "<valence_states>", '<state l="0" rc="1" id="O-2s"/>' * 20, "25 valence states"),
    ("xml", "<valence_states>", "<core_hole_state/>", "core hole"),
    ("xml", 'iend="299"', 'iend="2000000000"', "from 16 to 20000"),
    ("xml", 'n="300"', 'n="299"', "describe no atom"),
    ("xml", 'eq="[^"]*"', 'eq="r=i**i"', "has the radial grid"),
    ("xml", 'type="gauss"', 'type="numeric"', "shape 'numeric'"),
    ("xml", 'valence="6"', 'valence="4"', "do not add up"),
    ("xml", 'Z="8"', 'Z="12"', "nuclear charge is 12"),
    ("xml", 'f="4"', 'f="1e29"', "electrons"),
    ("xml", r"(<ae_partial_wave[^>]*>\s*\S+ )\S+", r"\1 1e29", "far beyond that of any atom"),
    ("paw", r"<PP_AE_NLCC>\s*\S+", "<PP_AE_NLCC> 1e29", "core densities hold a value far beyond"),
    ("paw", r"<PP_R>\s*\S+", "<PP_R> 1e-300", "point at 1e-300 bohr"),
    ("xml", 'rc="1.3"', 'rc="30"', "radius of 30 bohr"),
    ("xml", 'id="O-d1"', 'id="O-d2"', "missing for the state 'O-d2'"),
    ("xml", '<zero_potential grid="g1"', '<zero_potential grid="g2"', "grid that it does not define"),
    ("paw", "PP_FULL_WFC", "PP_OTHER", "without partial waves"),
    ("paw", r"PP_QIJL\.2\.2\.2", "PP_OTHER", "PP_QIJL.2.2.2> is missing"),
    ("paw", r'cutoff_r_index="\d+"', 'cutoff_r_index="3"', "index of the sphere's radius is 3"),
    ("paw", r"<PP_OCCUPATIONS>\s*\S+ \S+", "<PP_OCCUPATIONS> 0 0", "none of its states is occupied"),
    ("upf2", 'nqf="3"', 'nqf="1000000"', "nqf is 1e"),
    ("upf2", 'nqlc="5"', 'nqlc="3"', "nqlc is 3"),
    ("upf1", "\n1 2 1 i j", "\n2 1 1 i j", "lacks the pair 1, 2"),
    ("upf1", "PP_QFCOEF", "PP_RINNER", "PP_RINNER> sections"),
    ("upf1", "US Ultrasoft", "PAW", "PAW data set in version 1"),
]


@pytest.mark.parametrize(("kind", "old", "new", "reason"), REFUSALS, ids=[f"{row[0]}, {row[3]}" for row in REFUSALS])
def test_refusals_name_the_file_and_the_reason(tmp_path, texts, kind, old, new, reason):
    text, count = re.subn(old, new, texts[kind])
    (tmp_path / "given").write_text(text)
    assert count
    with pytest.raises(BadInput, match=f"given: .*{reason}"):
        read_pseudopotential(tmp_path / "given")


def test_an_indefinite_overlap_is_refused_with_a_remedy(tmp_path, texts):
    """Larger projectors magnify the negative eigenvalues of S − 1."""

    def magnified(match):
        return match[1] + " ".join(str(100 * float(word)) for word in match[2].split())

    (tmp_path / "O.xml").write_text(re.sub(r"(<projector_function[^>]*>)([^<]*)", magnified, texts["xml"]))
    with pytest.raises(BadInput, match=r"O\.xml: its overlap operator is indefinite.*another table"):
        read_pseudopotential(tmp_path / "O.xml")


def test_entities_are_never_expanded(tmp_path, texts):
    (tmp_path / "six").write_text("6")
    nested = "".join(f'<!ENTITY a{i + 1} "{f"&a{i};" * 10}">' for i in range(12))
    declared = f'<!DOCTYPE s [<!ENTITY a0 "6">{nested}<!ENTITY file SYSTEM "{(tmp_path / "six").as_uri()}">]>'
    text = texts["xml"].replace("<paw_setup", declared + "<paw_setup")
    (tmp_path / "O.xml").write_text(text.replace("Frozen core", "&a12;"))
    assert read_pseudopotential(tmp_path / "O.xml").valence == 6
    for entity in "&a0;", "&a12;", "&file;":
        (tmp_path / "O.xml").write_text(text.replace('valence="6"', f'valence="{entity}"'))
        with pytest.raises(BadInput, match=f"holds '{entity}' where a number belongs"):
            read_pseudopotential(tmp_path / "O.xml")


def test_a_projector_that_ends_with_a_kink_keeps_its_last_interval(tmp_path):
    """JTH's do, on meshes so coarse that the interval is worth 0.2 GPa in vanadium."""
    r = GRIDS["r=a*(exp(d*i)-1)"][1]
    end = r[np.searchsorted(r, 1.9)]
    values = " ".join(map(str, np.maximum(end - r, 0).tolist()))
    text = write_paw_xml(tmp_path / "O.xml", "O", "sinc").read_text()
    data = read_paw_xml(re.sub(r"(<projector_function[^>]*>)[^<]*", rf"\1 {values} ", text)).radial
    _, times_r = data.projectors[0]
    assert (times_r * (data.r * data.dr_di)[: len(times_r)]).sum() == pytest.approx(end**4 / 12, rel=1e-3)
