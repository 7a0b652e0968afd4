"""What the rest of the package sees of a pseudopotential, whatever file it came from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.augmentation import Augmentation


class RadialFunction(Protocol):
    """The radial part f(r) of f(r) Y_lm(r̂), as seen in reciprocal space."""

    def __hash__(self) -> int: ...

    @property
    def l(self) -> int:
        """The angular momentum."""

    def form_factor(self, q: Real) -> Real:
        """g(q) = 4π ∫ r² j_l(qr) f(r) dr / q^l, which is even in q and finite at 0."""

    def slope(self, q: Real) -> Real:
        """dg/d(q²), the exact derivative of `form_factor`."""


@dataclass(frozen=True, eq=False)
class Channel:
    """V_nl = Σ_m Σ_ij |p_i Y_lm⟩ coupling_ij ⟨p_j Y_lm| for one l; `coupling` is the full symmetric matrix.

    A fully relativistic one has its mean over j in `coupling`, and adds `spin_orbit`_ij L·σ for spinors.
    """

    l: int
    projectors: tuple[RadialFunction, ...]
    coupling: Real
    spin_orbit: Real | None = None


@dataclass(frozen=True, eq=False)
class AtomicOrbital:
    """A shell of the spherical pseudo-atom, with ∫ r² R² dr = 1. Those of a file are as the file has them."""

    label: str
    radial: RadialFunction
    occupation: float
    energy: float
    from_file: bool = False


@dataclass(frozen=True, eq=False)
class PseudoAtom:
    """The neutral atom: `density` holds the valence charge and `spin_density`, its open shells, one electron.

    The orbitals are sorted by energy, and include the low empty shells.
    """

    density: RadialFunction
    orbitals: tuple[AtomicOrbital, ...]
    spin_density: RadialFunction
    matrices: tuple[Real, ...] = ()  # if augmented: ρ_ij of the radial projectors, for those two densities


class AtomSource(Protocol):
    """Supplies the parts of a pseudopotential that cost time, when they are first asked for."""

    def atom(self, pseudo: "Pseudopotential") -> PseudoAtom:
        """The pseudo-atom."""

    def cutoff(self, pseudo: "Pseudopotential") -> tuple[float, str]:
        """The recommended cutoff, and a few words on where it comes from."""


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """A separable pseudopotential. An ultrasoft or PAW one has its projectors in `augmentation`, and no `channels`.

    `local` is the short-ranged V_loc(r) + Z erf(r / √2 w) / r, with Z = `valence` and w = `local_width`, so the
    transform of V_loc itself is local.form_factor(q) − 4πZ exp(−q²w²/2) / q². `core` is the model core density.
    """

    symbol: str
    name: str
    digest: str
    valence: float
    functional: str | None
    local: RadialFunction
    local_width: float
    channels: tuple[Channel, ...]
    core: RadialFunction | None
    source: AtomSource = field(repr=False)
    tabulated: bool = False  # given on a radial mesh, not by a formula
    text: str | None = field(default=None, repr=False)  # of its file, for restart files to embed
    augmentation: Augmentation | None = field(default=None, repr=False)
    density_over_ecut: float = 4.0  # the cutoff that the fields need, over `ecut`
    least_ecut_density: float = 0.0  # what a sharp core density needs, whatever `ecut` is
    core_tau: RadialFunction | None = None  # the kinetic energy density of `core`, from the file or from a model

    @cached_property
    def atom(self) -> PseudoAtom:
        return self.source.atom(self)

    @cached_property
    def _cutoff(self) -> tuple[float, str]:
        return self.source.cutoff(self)

    @property
    def ecut(self) -> float:
        """The orbital cutoff that gives energy differences to a few meV per atom."""
        return self._cutoff[0]

    @property
    def ecut_source(self) -> str:
        return self._cutoff[1]


def projection_shells(pseudo: Pseudopotential) -> list[AtomicOrbital]:
    """The shells to project on: those of the file if it has any, as in other codes, else the pseudo-atom's."""
    return [orbital for orbital in pseudo.atom.orbitals if orbital.from_file] or list(pseudo.atom.orbitals)
