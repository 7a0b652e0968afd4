"""One cutoff for all the elements of a study."""

from collections.abc import Iterable
from typing import Any

from ase import Atoms
from ase.symbols import string2symbols
from ase.units import Hartree

from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import normalise
from ase_adaptive.pseudo.library import load_pseudopotentials


def recommended_ecut(symbols: str | Iterable[str] | Atoms, pseudopotentials: Any = "gth", xc: str = "PBE") -> float:
    """The cutoff in eV that ``ecut=None`` would choose for all these elements together.

    ``symbols`` is a formula, a list of chemical symbols or an ``Atoms`` object.
    """
    keywords = normalise({"pseudopotentials": pseudopotentials, "xc": xc})
    with ase_errors():
        try:
            names = string2symbols(symbols) if isinstance(symbols, str) else list(getattr(symbols, "symbols", symbols))
        except (TypeError, ValueError):
            names = []
        if not names or not all(isinstance(name, str) for name in names):
            raise BadInput(f"Expected a formula such as 'SiO2' or a list of chemical symbols, not {symbols!r}.")
        pseudos = load_pseudopotentials(names, keywords["pseudopotentials"], keywords["xc"])
        return float(max(pseudo.ecut for pseudo in pseudos) * Hartree)
