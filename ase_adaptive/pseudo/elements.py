"""The periodic table, as far as a pseudo-atom needs it: symbols and valence shells."""

from typing import NamedTuple

SYMBOLS = (  # noqa: SIM905
    "X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr "
    "Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu "
    "Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr "
    "Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og"
).split()
LETTERS = "spdf"
MAX_L = len(LETTERS) - 1
_NOBLE_GASES = (2, 10, 18, 36, 54, 86, 118)
_MADELUNG_ORDER = sorted(((n, l) for n in range(1, 8) for l in range(min(n, 4))), key=lambda nl: (sum(nl), nl[0]))
# Ground states that break Madelung's rule: how many electrons move to the open d shell, and from which l.
_MOVED_TO_D = {
    **dict.fromkeys(("Cr", "Cu", "Nb", "Mo", "Ru", "Rh", "Ag", "Pt", "Au"), (1, 0)),
    **dict.fromkeys(("La", "Ce", "Gd", "Ac", "Pa", "U", "Np", "Cm"), (1, 3)),
    "Pd": (2, 0),
    "Th": (2, 3),
}


class Shell(NamedTuple):
    n: int
    l: int
    occupation: float

    @property
    def label(self) -> str:
        return f"{self.n}{LETTERS[self.l]}"


def capacity(l: int) -> int:
    return 2 * (2 * l + 1)


def valence_shells(symbol: str, valence: float) -> tuple[Shell, ...]:
    """The neutral atom's shells outside the core, in order of n, with the empty ones that take part in bonds."""
    number = SYMBOLS.index(symbol)
    period = _period(number)
    shells = _outside_core(_ground_state(number), number - valence)
    bonding = [(period, 0)] + [(period, 1)] * (period > 1) + [(period - 1, 2)] * (period > 3)
    for shell in bonding:
        in_core = shell not in shells and shell in _ground_state(number)
        if not in_core:
            shells.setdefault(shell, 0.0)
    return tuple(Shell(n, l, occupation) for (n, l), occupation in sorted(shells.items()))


def unpaired_by_hund(symbol: str, valence: float) -> float:
    """The moment of the neutral atom, by Hund's first rule."""
    return sum(min(shell.occupation, capacity(shell.l) - shell.occupation) for shell in valence_shells(symbol, valence))


def _period(number: int) -> int:
    return 1 + sum(number > gas for gas in _NOBLE_GASES)


def _ground_state(number: int) -> dict[tuple[int, int], float]:
    shells: dict[tuple[int, int], float] = {}
    for n, l in _MADELUNG_ORDER:
        shells[n, l] = float(min(capacity(l), number - sum(shells.values())))
    if SYMBOLS[number] in _MOVED_TO_D:
        count, l = _MOVED_TO_D[SYMBOLS[number]]
        period = _period(number)
        shells[period - 2 if l else period, l] -= count
        shells[period - 1, 2] += count
    return {shell: occupation for shell, occupation in shells.items() if occupation}


def _outside_core(shells: dict[tuple[int, int], float], core: float) -> dict[tuple[int, int], float]:
    """What is left once `core` electrons are taken from the innermost shells."""
    by_n = sorted(shells)
    if core < 0:  # a fractional atom, such as the hydrogen of charge 1.25 that passivates surfaces
        return shells | {by_n[-1]: shells[by_n[-1]] - core}
    f_after_next_p = sorted(shells, key=lambda nl: (nl[0] + 1, 1.5) if nl[1] == 3 else nl)
    for order in (by_n, f_after_next_p):
        for size in range(len(order)):
            if abs(sum(shells[shell] for shell in order[:size]) - core) < 1e-6:
                return {shell: shells[shell] for shell in order[size:]}
    left: dict[tuple[int, int], float] = {}
    for n, l in by_n:
        frozen = min(core, shells[n, l])
        core -= frozen
        if frozen < shells[n, l]:
            # A lanthanide with an open f shell in its core keeps the remaining electron in d.
            home = (n + 1, 2) if l == 3 and frozen else (n, l)
            left[home] = left.get(home, 0.0) + shells[n, l] - frozen
    return left
