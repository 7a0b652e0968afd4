"""Which elements of a structure probably carry a moment, going by its formula."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ase import Atoms
from ase.data import atomic_numbers

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters import Settings
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.elements import valence_shells
from ase_adaptive.warnings import MissingSpinWarning

MAGNETIC_3D = ("Cr", "Mn", "Fe", "Co", "Ni")
MAGNETIC_F = ("Pr", "Nd", "Pm", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm", "Np", "Pu", "Am", "Cm", "Bk", "Cf")
# These have a moment only as ions with a mean charge in this range: CuO, but not Cu, Cu₂O or a layer of O on Cu.
MAGNETIC_IONS = {
    "Ti": (2.5, 3.8),
    "V": (1.8, 4.8),
    "Cu": (1.3, 2.8),
    "Mo": (2.5, 3.5),
    "Ru": (2.5, 3.5),
    "Ce": (1.8, 3.8),
    "Yb": (2.3, 3.2),
    "U": (1.8, 5.5),
}
ANIONS = {"O": -2, "F": -1, "Cl": -1, "Br": -1, "I": -1}
# The usual charges of the other elements beside those anions.
_CATIONS = {
    1: "H Li Na K Rb Cs Ag Tl",
    2: "Be Mg Ca Sr Ba Zn Cd Hg Pb Pd Mn Co Ni Eu",
    3: "B Al Ga In Bi Sc Y La Lu Cr Fe Rh Au Pr Nd Pm Sm Gd Tb Dy Ho Er Tm Yb",
    4: "C Si Ge Sn Ti Zr Hf Ce Th Ru Ir Pt",
    5: "N P As Sb V Nb Ta",
    6: "S Se Te Mo W U",
}
CHARGES = ANIONS | {symbol: charge for charge, symbols in _CATIONS.items() for symbol in symbols.split()} | {"Cu": 2}


def spin_warnings(settings: Settings, pseudos: Sequence[Pseudopotential], moments: Real) -> Iterator[Warning]:
    # fixmagmom=True with no moments holds them at zero, which is no more spin than none.
    if settings.spinpol is not None or not isinstance(settings.fixmagmom, bool) or moments.any():
        return
    if magnetic := magnetic_elements(pseudos, settings.charge):
        yield MissingSpinWarning(
            f"The structure holds {', '.join(magnetic)}, but the calculation has no spin. Call "
            "atoms.set_initial_magnetic_moments(...), or pass spinpol=False if that is what you want."
        )


def has_own_moments(atoms: Atoms) -> bool:
    """Zeros count, so that ``spinpol="auto"`` leaves them alone."""
    return atoms.has("initial_magmoms")


def magnetic_elements(pseudos: Sequence[Pseudopotential], charge: float = 0.0) -> list[str]:
    """In order of atomic number. An f shell that the pseudopotential keeps in its core has no spin to miss."""
    counts = Counter(pseudo.symbol for pseudo in pseudos)
    found = set()
    for pseudo in set(pseudos):
        symbol = pseudo.symbol
        if symbol in MAGNETIC_IONS:
            low, high = MAGNETIC_IONS[symbol]
            is_open = low < _mean_charge(symbol, counts, charge) < high
        else:
            is_open = symbol in MAGNETIC_3D or symbol in MAGNETIC_F
        if is_open and (atomic_numbers[symbol] < atomic_numbers["La"] or _has_f_electrons(pseudo)):
            found.add(symbol)
    return sorted(found, key=atomic_numbers.__getitem__)


def _mean_charge(symbol: str, counts: Counter[str], charge: float) -> float:
    """What the atoms of one element must carry if all others have their usual charges. Zero without anions."""
    if not counts.keys() & ANIONS.keys():
        return 0.0
    others = sum(CHARGES.get(other, 0) * count for other, count in counts.items() if other != symbol)
    return (charge - others) / counts[symbol]


def _has_f_electrons(pseudo: Pseudopotential) -> bool:
    return any(shell.l == 3 and shell.occupation for shell in valence_shells(pseudo.symbol, pseudo.valence))
