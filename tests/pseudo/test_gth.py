import numpy as np
import pytest
from scipy.special import erf, spherical_jn

from ase_adaptive.pseudo.gth_table import named_entry, table_pseudopotential
from tests.pseudo_files import local_potential, projectors

R = 0.005 * (np.arange(3000) + 0.5)
Q = np.array([0.01, 0.7, 2.0, 5.5, 11.0])


def by_quadrature(l: int, f: np.ndarray) -> np.ndarray:
    return 4 * np.pi * 0.005 * spherical_jn(l, np.outer(Q, R)) @ (R**2 * f) / Q**l


@pytest.mark.parametrize("entry", [("Li", "GTH-PBE-q3"), ("Fe", "GTH-PADE-q8"), ("Ce", "GTH-PBE-q30")])
def test_form_factors_are_the_transforms_of_the_published_functions(entry: tuple[str, str]) -> None:
    gth, pseudo = named_entry(*entry).parameters(), table_pseudopotential(named_entry(*entry))
    short_ranged = local_potential(gth, R) + gth.valence * erf(R / np.sqrt(2) / pseudo.local_width) / R
    functions = [pseudo.local, *(p for channel in pseudo.channels for p in channel.projectors)]
    for function, (l, r_f) in zip(functions, [(0, R * short_ranged), *projectors(gth, R)], strict=True):
        assert function.l == l
        assert function.form_factor(Q) == pytest.approx(by_quadrature(l, r_f / R), rel=1e-9, abs=1e-11)
        difference = function.form_factor(np.sqrt(Q**2 + 1e-5)) - function.form_factor(np.sqrt(Q**2 - 1e-5))
        assert function.slope(Q) == pytest.approx(difference / 2e-5, rel=1e-6, abs=1e-9)


def test_channels_without_projectors_are_left_out() -> None:
    assert [channel.l for channel in table_pseudopotential(named_entry("O", "GTH-PBE-q6")).channels] == [0]
