"""Pseudopotentials given as values on a radial mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.radial import BesselTransform, resample, simpson_weights
from ase_adaptive.pseudo.atom import AtomRecipe, MeshAtom, MeshOrbital
from ase_adaptive.pseudo.atom_solver import smeared_coulomb
from ase_adaptive.pseudo.base import Channel, Pseudopotential
from ase_adaptive.pseudo.formats.text import BeyondLimits, Malformed
from ase_adaptive.xc.r2scan import THOMAS_FERMI

# Beyond this radius V_loc is taken to be −Z/r. What files hold there is noise, which the r² of the transform
# magnifies: it moves the volume of copper by 2% with PseudoDojo.
COULOMB_RADIUS = 5.995
# A very soft potential that is not yet −Z/r there is followed as far as pw.x follows all of them.
FAR_COULOMB_RADIUS = 10.0
# A Gaussian charge has the field of a point charge, to rounding, this many widths from its centre.
WIDTHS_TO_COULOMB = 6 * math.sqrt(2)
MIN_RADIUS = 1.0
MAX_RADIUS = 1000.0
# No atom reaches this far, and the cost of a transform grows with the square of its reach.
MAX_REACH = 60.0
# Orbitals and density move to a uniform mesh: in their tails a logarithmic one is too coarse to follow j_l(qr).
ATOM_STEP = 0.05


@dataclass(frozen=True, eq=False)
class RadialData:
    """A file's content, in Hartree and Bohr. Projectors are (l, r p(r)) and may end early; `charge` is 4πr²ρ."""

    symbol: str
    valence: float
    functional: str | None
    r: Real
    dr_di: Real
    local: Real
    projectors: tuple[tuple[int, Real], ...]
    coupling: Real
    core: Real | None = None
    charge: Real | None = None
    orbitals: tuple[MeshOrbital, ...] = ()
    total_momenta: tuple[float, ...] = ()  # j of each projector, if it is fully relativistic


def tabulated_pseudopotential(
    data: RadialData, name: str, digest: str, cutoff: tuple[float, str] | None = None
) -> Pseudopotential:
    check_mesh(data.r, data.dr_di)
    weights = simpson_weights(data.dr_di) * (data.r <= MAX_REACH)
    width = min(data.r[-1], 6.0) / WIDTHS_TO_COULOMB
    return Pseudopotential(
        symbol=data.symbol,
        name=name,
        digest=digest,
        valence=data.valence,
        functional=data.functional,
        local=short_ranged_local(data, weights, width, (COULOMB_RADIUS, FAR_COULOMB_RADIUS)),
        local_width=float(width),
        channels=_channels(data),
        core=None if data.core is None else BesselTransform(0, data.r, weights, data.r**2 * data.core),
        source=AtomRecipe(_file_atom(data), cutoff),
        tabulated=True,
        core_tau=None if data.core is None else BesselTransform(0, data.r, weights, _model_core_tau(data.r, data.core)),
    )


def check_mesh(r: Real, dr_di: Real) -> None:
    if r[0] < 0 or (np.diff(r) <= 0).any():
        raise Malformed("its radial mesh does not increase")
    if r[0] > 0.1 or not MIN_RADIUS <= r[-1] <= MAX_RADIUS:
        raise BeyondLimits(
            f"its radial mesh runs from {r[0]:g} to {r[-1]:g} bohr, but must start below 0.1 and end between "
            f"{MIN_RADIUS:g} and {MAX_RADIUS:g}"
        )
    # On any smooth mesh, however steep, dr/di at a point lies between the steps on its two sides. Some generators put
    # r = 0 in front of a logarithmic mesh, so the first points are not compared.
    steps = np.array([np.diff(r)[1:-1], np.diff(r)[2:]])
    fitting = (dr_di[2:-1] > 0.95 * steps.min(axis=0) - 1e-6) & (dr_di[2:-1] < 1.05 * steps.max(axis=0) + 1e-6)
    if (dr_di < 0).any() or not fitting[r[2:-1] <= MAX_REACH].all():
        raise Malformed("its integration weights do not belong to its radial mesh")


def short_ranged_local(data: RadialData, weights: Real, width: float, radii: Sequence[float]) -> BesselTransform:
    """Up to the first of the radii at which the potential has become −Z/r."""
    for radius in radii:
        inside = data.r <= radius
        r, local = data.r[inside], data.local[inside]
        seen = -r[-1] * local[-1]
        if abs(seen - data.valence) <= 0.05:
            return BesselTransform(0, r, weights[inside], r**2 * (local + data.valence * smeared_coulomb(r, width)))
    raise Malformed(
        f"its local potential at {r[-1]:.2f} bohr is that of a charge {seen:.3f}, not of its valence {data.valence:g}"
    )


def _model_core_tau(r: Real, core: Real) -> Real:
    """r² (τ_W + τ_TF), since such a file has no τ of its core.

    Where the core prevails, a meta-GGA then sees α = 1, and is as near as it gets to the GGA that made the file.
    """
    positive = np.maximum(core, 0)
    return (r * np.gradient(np.sqrt(positive), r)) ** 2 / 2 + THOMAS_FERMI * r**2 * positive ** (5 / 3)


def _channels(data: RadialData) -> tuple[Channel, ...]:
    # The quadrature ends with the longest projector, as in pw.x. Some have a kink there, worth 4 meV per atom in iron.
    end = max([4, *(len(values) for _, values in data.projectors)])
    r = data.r[:end]
    weights = simpson_weights(data.dr_di[:end]) * (r <= MAX_REACH)
    functions = [r * np.pad(values, (0, len(r) - len(values))) for _, values in data.projectors]
    momenta = np.array([l for l, _ in data.projectors], dtype=int)
    noise = 1e-8 * np.abs(data.coupling).max(initial=0.0)
    if (np.abs(data.coupling - data.coupling.T) > noise).any():
        raise Malformed("the matrix that couples its projectors is not symmetric")
    if (np.abs(data.coupling[momenta[:, None] != momenta]) > noise).any():
        raise Malformed("it couples projectors of different angular momentum")
    j = np.array(data.total_momenta or momenta)
    if (np.abs(data.coupling[j[:, None] != j]) > noise).any():
        raise Malformed("it couples projectors of different total angular momentum")
    channels = []
    for l in sorted(set(momenta.tolist())):
        members = np.flatnonzero((momenta == l) & data.coupling.any(axis=0))
        if members.size:
            block = data.coupling[np.ix_(members, members)]
            coupling = (block + block.T) / 2
            coupling.flags.writeable = False
            projectors = tuple(BesselTransform(l, r, weights, functions[i]) for i in members)
            channel = Channel(l, projectors, coupling)
            channels.append(_split_by_j(channel, j[members]) if data.total_momenta else channel)
    return tuple(channels)


def _split_by_j(channel: Channel, j: Real) -> Channel:
    """The projector on j = l ± ½ is (j + ½ ± L·σ) / (2l + 1).

    Dal Corso and Mosca Conte, Phys. Rev. B 71, 115106 (2005).
    """
    share = channel.coupling / (2 * channel.l + 1)
    return replace(channel, coupling=share * (j + 0.5), spin_orbit=share * np.sign(j - channel.l))


def _file_atom(data: RadialData) -> MeshAtom | None:
    """None where the file has no occupied orbital: such files end near 6 bohr, in the middle of the density."""
    if data.charge is None:
        return None
    r = np.arange(ATOM_STEP / 2, min(data.r[-1], MAX_REACH), ATOM_STEP)
    weights = np.full_like(r, ATOM_STEP)
    charge, *functions = resample(data.r, np.array([data.charge, *(orbital.u for orbital in data.orbitals)]), r)
    # Converters fill in zeros for the orbitals that they do not have.
    orbitals = tuple(replace(o, u=u) for o, u in zip(data.orbitals, functions, strict=True) if weights @ u**2 > 1e-6)
    occupied = [orbital for orbital in orbitals if orbital.occupation > 0]
    if not occupied:
        return None
    if weights @ charge < 1e-6:
        charge = np.sum([o.occupation * o.u**2 / (weights @ o.u**2) for o in occupied], axis=0)
    return MeshAtom(r, weights, charge, orbitals)
