from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from ase_adaptive.pseudo.cutoff import cutoff_from_orbitals
from ase_adaptive.pseudo.elements import SYMBOLS
from ase_adaptive.pseudo.gth_table import default_entry, entries, named_entry, table_pseudopotential
from scripts.make_gth_table import markdown, with_defaults


def test_every_element_up_to_radon_has_one_default_in_each_family() -> None:
    defaults = Counter((entry.symbol, entry.family) for entry in entries() if entry.is_default)
    assert all(defaults[symbol, family] == 1 for symbol in SYMBOLS[1:87] for family in ("PADE", "PBE"))
    assert tuple(with_defaults(list(entries()))) == entries()


@pytest.mark.parametrize(
    ("symbol", "family", "valence"),
    [("Mg", "PBE", 2), ("Na", "PADE", 1), ("Fe", "PADE", 16), ("Cu", "PBE", 11), ("Zn", "PADE", 12), ("K", "PADE", 9)],
)
def test_defaults_keep_semicore_shells_only_where_that_is_practical(symbol: str, family: str, valence: int) -> None:
    assert default_entry(symbol, family).valence == valence


def test_silicon_is_as_in_cp2k() -> None:
    silicon = named_entry("Si", "gth-lda-q4").parameters()
    assert (silicon.local_radius, silicon.local_coefficients) == (0.44, (-7.33610297,))
    assert silicon.channels[0].h.tolist() == [[5.90692831, -1.26189397], [-1.26189397, 3.25819622]]


@pytest.mark.slow
def test_every_atom_converges_and_asks_for_the_stored_cutoff() -> None:
    for entry in entries():
        atom = table_pseudopotential(entry).atom
        assert sum(orbital.occupation for orbital in atom.orbitals) == entry.valence, entry
        assert all(orbital.energy < 0 for orbital in atom.orbitals), entry
        assert atom.spin_density.form_factor(np.zeros(1)) == pytest.approx(1), entry
        assert cutoff_from_orbitals(atom.orbitals) == pytest.approx(entry.ecut, abs=1), entry


def test_the_manual_shows_the_table() -> None:
    manual = Path(__file__).parents[2] / "docs" / "pseudopotentials.md"
    assert markdown(list(entries())) in manual.read_text(encoding="utf-8")
