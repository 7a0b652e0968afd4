"""Real files, which their licences keep out of the repository. docs/development.md says how to supply them."""

import os
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.units import GPa, Rydberg

from ase_adaptive import AdaptiveDFT
from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.files import read_pseudopotential

FOLDER = Path(os.environ.get("ASE_ADAPTIVE_TEST_FILES", "missing"))
pytestmark = [
    pytest.mark.skipif("ASE_ADAPTIVE_TEST_FILES" not in os.environ, reason="needs published pseudopotentials"),
    pytest.mark.filterwarnings("ignore:ecut="),
]
READ = {
    "Mg.pz-n-vbc.UPF": ("LDA", 2),
    "Si.pbe-rrkj.UPF": ("PBE", 4),
    "H.pz-vbc.UPF": ("LDA", 1),
    "Fe.pz-n-nc.UPF": ("LDA", 8),
    "Si.pbe-hgh.upf": ("PBE", 4),
    "O_ONCV_PBE-1.0.upf": ("PBE", 6),
    "Fe.psp8": ("PBE", 16),
    "31ga.3.hgh": ("LDA", 3),
    "Fe-q16-pbe.abinit.hgh": ("PBE", 16),
    "Si-q4.gth": ("PBE", 4),
}
REFUSED = {"H.pbe-rrkjus_psl.1.0.0.UPF": "ultrasoft", "H.pbe-paw_kj.UPF": "PAW", "N-PBE.upf": "fully relativistic"}


@pytest.mark.parametrize("name", READ)
def test_read(name: str) -> None:
    pseudo = read_pseudopotential(FOLDER / "wild" / name)
    assert (pseudo.functional, pseudo.valence) == READ[name]
    assert all(np.array_equal(channel.coupling, channel.coupling.T) for channel in pseudo.channels)


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name: str) -> None:
    with pytest.raises(BadInput, match=f"{name}.*{REFUSED[name]}"):
        read_pseudopotential(FOLDER / "wild" / name)


def test_all_of_pseudodojo_is_read_with_whole_atoms() -> None:
    paths = sorted((FOLDER / "dojo-pbe").glob("*.upf"))
    assert len(paths) == 72
    for path in paths:
        pseudo = read_pseudopotential(path)
        assert pseudo.symbol == path.stem and "PseudoDojo" in pseudo.ecut_source
        assert pseudo.atom.density.form_factor(np.zeros(1)) == pytest.approx(pseudo.valence, abs=1e-3)


@pytest.mark.parametrize(
    ("symbol", "twins"),
    [("Si", ("wild/Si.pbe-hgh.upf", "wild/Si-q4.gth")), ("Fe", ("wild/Fe.psp8", "dojo-pbe/Fe.upf"))],
)
def test_twins_give_one_energy(symbol: str, twins: tuple[str, str]) -> None:
    keywords = {"ecut": 900, "kpts": (1, 1, 1), "spinpol": False, "txt": None}
    calculators = (AdaptiveDFT(pseudopotentials={symbol: FOLDER / name}, **keywords) for name in twins)
    first, second = (calc.get_potential_energy(bulk(symbol)) for calc in calculators)
    assert first == pytest.approx(second, abs=2e-4)


def test_noise_in_the_tail_does_not_swell_copper() -> None:
    """Left in, it would put 2.7 GPa on the all-electron volume of Bosoni et al., Nat. Rev. Phys. 6, 45 (2024)."""
    mesh, smearing = {"size": (12, 12, 12), "gamma": True}, ("fermi-dirac", 0.0045 * Rydberg)
    calc = AdaptiveDFT(pseudopotentials=FOLDER / "dojo-pbe", ecut=1600, kpts=mesh, smearing=smearing, txt=None)
    assert abs(calc.get_stress(bulk("Cu", a=np.cbrt(4 * 11.952)))[0]) < 0.7 * GPa
