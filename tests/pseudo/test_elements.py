import pytest
from ase.data import chemical_symbols

from ase_adaptive.pseudo.elements import SYMBOLS, valence_shells


def test_symbols_are_those_of_ase() -> None:
    assert chemical_symbols == SYMBOLS


@pytest.mark.parametrize(
    ("symbol", "valence", "shells"),
    [
        ("H", 0.75, "1s0.75"),
        ("H", 1.25, "1s1.25"),
        ("Mg", 2, "3s2 3p0"),
        ("Fe", 16, "3s2 3p6 3d6 4s2 4p0"),
        ("Cu", 1, "4s1 4p0"),
        ("Pd", 10, "4d10 5s0 5p0"),
        ("Ba", 10, "5s2 5p6 5d0 6s2 6p0"),
        ("Ce", 12, "4f1 5s2 5p6 5d1 6s2 6p0"),
        ("Nd", 11, "5s2 5p6 5d1 6s2 6p0"),
        ("Hf", 12, "5s2 5p6 5d2 6s2 6p0"),
        ("Hf", 18, "4f14 5d2 6s2 6p0"),
        ("U", 14, "5f3 6s2 6p6 6d1 7s2 7p0"),
    ],
)
def test_valence_shells(symbol: str, valence: float, shells: str) -> None:
    assert " ".join(f"{shell.label}{shell.occupation:g}" for shell in valence_shells(symbol, valence)) == shells
