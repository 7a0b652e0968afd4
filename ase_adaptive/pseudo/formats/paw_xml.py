"""PAW-XML, the format of GPAW and ABINIT. It gives the atom's functions, from which the operators are built here.

Its densities and its zero potential carry a factor √(4π). No XML parser reads it, so no entity is ever expanded.
"""

from collections.abc import Callable

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.radial import coulomb_potential, reduced_bessel, resample
from ase_adaptive.pseudo.atom import MeshOrbital
from ase_adaptive.pseudo.augmentation import Augmentation, CoreExchange, PartialWaves
from ase_adaptive.pseudo.augmented import AugmentedData
from ase_adaptive.pseudo.elements import LETTERS, SYMBOLS
from ase_adaptive.pseudo.formats.tags import Tag, attribute, leading_values, numeric, only, optional_numeric, read_tags
from ase_adaptive.pseudo.formats.text import (
    MAX_MAGNITUDE,
    BeyondLimits,
    Malformed,
    Refused,
    Unsupported,
    angular_momentum,
    checked_valence,
    element,
    fortran_values,
    mesh_size,
    whole,
)
from ase_adaptive.pseudo.formats.upf_augmentation import MAX_PROJECTORS
from ase_adaptive.pseudo.functionals import normalised_functional
from ase_adaptive.pseudo.tabulated import FAR_COULOMB_RADIUS, RadialData, check_mesh

ROOT_4PI = np.sqrt(4 * np.pi)
# What is transformed to reciprocal space moves to a uniform mesh: a file's own is too coarse in the tails.
STEP, REACH = 0.0125, 25.0
# The radii of a sphere that can be read, in bohr.
SMALLEST_SPHERE, LARGEST_SPHERE = 0.1, 4.9
# GPAW's Gaussian compensation charges end at this L, and its data sets are tested so.
GAUSSIAN_DEGREES = 2
# The core's τ must integrate to its kinetic energy within this share. Relativity makes up a tenth in radon.
CORE_TAU_MISFIT = 0.3
MAX_GRIDS, PAST_LAST_POINT = 32, 4

_GRIDS: dict[str, Callable[[Callable[[str], float], Real], tuple[Real, Real]]] = {  # r and dr/di
    "r=a*i/(n-i)": lambda p, i: (p("a") * i / (p("n") - i), p("a") * p("n") / (p("n") - i) ** 2),
    "r=a*i/(1-b*i)": lambda p, i: (p("a") * i / (1 - p("b") * i), p("a") / (1 - p("b") * i) ** 2),
    "r=a*(exp(d*i)-1)": lambda p, i: (p("a") * np.expm1(p("d") * i), p("a") * p("d") * np.exp(p("d") * i)),
    "r=a*exp(d*i)": lambda p, i: (p("a") * np.exp(p("d") * i), p("a") * p("d") * np.exp(p("d") * i)),
    "r=d*i": lambda p, i: (p("d") * i, np.full_like(i, p("d"))),
}


def read_paw_xml(text: str) -> AugmentedData:
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            return _read(read_tags(text))
    except (FloatingPointError, np.linalg.LinAlgError):
        raise Malformed("its numbers describe no atom") from None


def _read(tags: list[Tag]) -> AugmentedData:
    if not tags or tags[-1].name not in ("PAW_SETUP", "PAW_DATASET"):
        raise Malformed("it is truncated: its outermost tag is never closed")
    if any(tag.name == "CORE_HOLE_STATE" for tag in tags):
        raise Unsupported("has a core hole")
    atom, states = only(tags, "ATOM"), [tag for tag in tags if tag.name == "STATE"]
    symbol = element(attribute(atom, "symbol"))
    valence, nucleus = checked_valence(numeric(atom, "valence"), symbol), numeric(atom, "z")
    if abs(nucleus - SYMBOLS.index(symbol)) >= 1:
        raise Malformed(f"its nuclear charge is {nucleus:g}, which {symbol} does not have")
    if not 0 < len(states) <= MAX_PROJECTORS:
        raise BeyondLimits(f"it has {len(states)} valence states, not from 1 to {MAX_PROJECTORS}")
    r, dr_di, function = _mesh(tags)
    degrees = np.array([angular_momentum(numeric(state, "l")) for state in states])
    radius = max(numeric(state, "rc") for state in states)
    if not SMALLEST_SPHERE < radius < min(LARGEST_SPHERE, r[-1] / 2):
        raise BeyondLimits(f"its sphere has a radius of {radius:g} bohr, and its mesh one of {r[-1]:g}")

    def of_states(name: str) -> Real:
        by_state = {attribute(tag, "state"): tag for tag in tags if tag.name == name}
        if missing := [state for state in states if attribute(state, "id") not in by_state]:
            raise Malformed(f"<{name}> is missing for the state {attribute(missing[0], 'id')[:30]!r}")
        return r * np.array([function(by_state[attribute(state, "id")]) for state in states])

    true, smooth, projectors = map(of_states, ("AE_PARTIAL_WAVE", "PSEUDO_PARTIAL_WAVE", "PROJECTOR_FUNCTION"))
    core, smooth_core, zero_potential = (
        function(only(tags, name)) / ROOT_4PI for name in ("AE_CORE_DENSITY", "PSEUDO_CORE_DENSITY", "ZERO_POTENTIAL")
    )
    if abs(4 * np.pi * dr_di @ (core * r**2) + valence - nucleus) > 0.05:
        raise Malformed("its core and valence electrons do not add up to its nuclear charge")

    # The two kinds of wave are the same outside the sphere, where those of unbound states grow without limit.
    # GPAW's zero potential and Gaussians go on beyond it, so there the integrals do too.
    is_gpaw = attribute(only(tags, "SHAPE_FUNCTION"), "type").lower() == "gauss"
    meeting = _last_difference(r, true, smooth, radius)
    inside = r <= (2 * radius if is_gpaw else meeting)
    true = np.where(r <= meeting, true, smooth) * inside
    true_pairs, smooth_pairs = Augmentation.radial_pairs(true), Augmentation.radial_pairs(smooth * inside)
    shapes = _shapes(only(tags, "SHAPE_FUNCTION"), r, dr_di, 2 * degrees.max())
    moments = np.array([(true_pairs - smooth_pairs) @ (dr_di * r**l) for l in range(len(shapes))])
    compensation = moments[:, :, None] * shapes[:, None]

    smooth_ion = smooth_core * r**2 - (dr_di @ (smooth_core * r**2) + valence / (4 * np.pi)) * shapes[0]
    local = zero_potential + coulomb_potential(0, r, dr_di, smooth_ion)
    of_core = coulomb_potential(0, r, dr_di, core * r**2)
    potential = true_pairs @ (dr_di * (of_core - nucleus / r)) - (smooth_pairs + compensation[0]) @ (dr_di * local)
    coupling = np.zeros((len(states), len(states)))
    coupling[np.triu_indices(len(states))] = coupling.T[np.triu_indices(len(states))] = potential
    coupling += leading_values(only(tags, "KINETIC_ENERGY_DIFFERENCES"), len(states) ** 2).reshape(coupling.shape)
    core_energy = 4 * np.pi * dr_di @ (core * r**2 * (of_core / 2 - nucleus / r))
    core_energy += numeric(only(tags, "CORE_ENERGY"), "kinetic")

    core_taus = _core_taus(tags, function, 4 * np.pi * dr_di * r**2)

    uniform = np.arange(STEP / 2, min(r[-1], REACH), STEP)
    near = r <= 2 * FAR_COULOMB_RADIUS
    # A projector can be far from zero at its last point, so its fall to the next ones counts too.
    last = max(_significant(rows)[-1] for rows in (projectors * (r < 2 * radius), shapes))
    extent = r[min(last + PAST_LAST_POINT, len(r) - 1)]
    inner = uniform[: int(min(extent, FAR_COULOMB_RADIUS - STEP) / STEP)]
    occupations = np.array([max(optional_numeric(state, "f"), 0.0) for state in states])
    data = RadialData(
        symbol=symbol,
        valence=valence,
        functional=normalised_functional(attribute(only(tags, "XC_FUNCTIONAL"), "name")),
        r=uniform,
        dr_di=np.full_like(uniform, STEP),
        local=resample(r, local * r, uniform) / uniform,
        projectors=tuple(zip(degrees.tolist(), resample(r, projectors, inner), strict=True)),
        coupling=coupling * (degrees[:, None] == degrees),
        core=resample(r, smooth_core, uniform) if smooth_core.any() else None,
        orbitals=tuple(
            MeshOrbital(f"{n:g}{LETTERS[l]}", l, f, optional_numeric(state, "e") or None, resample(r, wave, uniform))
            for state, l, f, wave in zip(states, degrees.tolist(), occupations.tolist(), smooth, strict=True)
            if (n := optional_numeric(state, "n")) > 0
        ),
    )
    waves = PartialWaves(
        r[near],
        dr_di[near],
        dr_di[near],
        meeting,
        true[:, near],
        (smooth * inside)[:, near],
        compensation[..., near],
        core[near],
        smooth_core[near],
        occupations,
        energy_offset=core_energy - numeric(only(tags, "AE_ENERGY"), "total"),
        core_taus=None if core_taus is None else core_taus[:, near],
        core_exchange=_core_exchange(tags, int((2 * degrees + 1).sum())) if is_gpaw else None,
    )
    on_inner = _shapes(only(tags, "SHAPE_FUNCTION"), inner, np.full_like(inner, STEP), 2 * degrees.max())
    return AugmentedData(data, moments[:, :, None] * on_inner[:, None], in_xc=False, waves=waves)


def _core_taus(tags: list[Tag], function: Callable[[Tag], Real], volumes: Real) -> Real | None:
    """The kinetic energy densities of the true and the smooth core, or None if the file has no sound ones.

    Only a meta-GGA needs them, so they never make a file unreadable.
    """
    try:
        taus = np.array([function(only(tags, f"{kind}_CORE_KINETIC_ENERGY_DENSITY")) for kind in ("AE", "PSEUDO")])
    except Refused:
        return None
    (true, smooth), stated = abs(taus) @ volumes / ROOT_4PI, numeric(only(tags, "CORE_ENERGY"), "kinetic")
    return taus / ROOT_4PI if max(abs(true - stated), smooth / 4) <= CORE_TAU_MISFIT * stated + 1e-6 else None


def _core_exchange(tags: list[Tag], projectors: int) -> CoreExchange | None:
    """In GPAW's layout, an upper triangle. Only a hybrid needs it, so it never makes a file unreadable."""
    upper, matrix = np.triu_indices(projectors), np.zeros((projectors, projectors))
    try:
        energy = numeric(only(tags, "EXACT_EXCHANGE"), "core")  # the key is the last word of "core-core"
        values = fortran_values(only(tags, "EXACT_EXCHANGE_X_MATRIX").body, "<EXACT_EXCHANGE_X_MATRIX>")
    except Refused:
        return None
    if len(values) != len(upper[0]) or not (abs(values) < MAX_MAGNITUDE).all():
        return None
    matrix[upper] = matrix.T[upper] = values
    return CoreExchange(energy, matrix)


def _mesh(tags: list[Tag]) -> tuple[Real, Real, Callable[[Tag], Real]]:
    """The longest of the file's meshes without r = 0, its dr/di, and what gives a tag's function on it."""
    defined = [tag for tag in tags if tag.name == "RADIAL_GRID"]
    if not defined:
        raise Malformed("<RADIAL_GRID> is missing")
    if len(defined) > MAX_GRIDS:
        raise BeyondLimits(f"it has {len(defined)} radial grids, more than {MAX_GRIDS}")
    grids = {attribute(tag, "id"): _grid(tag) for tag in defined}
    whole_r, dr_di = max(grids.values(), key=lambda grid: grid[0][-1])
    kept = (whole_r > 0) & (whole_r < 100)
    r = whole_r[kept]
    mesh_size(len(r))
    check_mesh(r, dr_di[kept])

    def function(tag: Tag) -> Real:
        if attribute(tag, "grid") not in grids:
            raise Malformed(f"<{tag.name}> names a grid that it does not define")
        own = grids[attribute(tag, "grid")][0]
        # Far outside the sphere, the waves of unbound states may pass any bound.
        values = fortran_values(tag.body, f"<{tag.name}>")[: len(own)]
        if len(values) < len(own) or not (abs(values[own < LARGEST_SPHERE]) < MAX_MAGNITUDE).all():
            raise Malformed(f"<{tag.name}> lacks some of its {len(own)} values, or has one of no sensible size")
        values = np.where(abs(values) < MAX_MAGNITUDE, values, 0.0)
        return values[kept] if own is whole_r else resample(own, values, np.minimum(r, own[-1])) * (r <= own[-1] + 1e-9)

    return r, dr_di[kept], function


def _grid(tag: Tag) -> tuple[Real, Real]:
    equation = attribute(tag, "eq").replace(" ", "").lower()
    if equation not in _GRIDS:
        raise Unsupported(f"has the radial grid {equation[:40]!r}")
    first = whole(numeric(tag, "istart"), "the first index of a grid", 0, 1)
    indices = first + np.arange(mesh_size(numeric(tag, "iend") + 1 - first), dtype=float)
    r, dr_di = _GRIDS[equation](lambda name: numeric(tag, name), indices)
    if (np.diff(r) <= 0).any():
        raise Malformed("its radial mesh does not increase")
    return r, dr_di


def _significant(rows: Real) -> np.ndarray:
    return np.flatnonzero((abs(rows) >= 1e-10 * abs(rows).max(axis=1, keepdims=True)).any(axis=0) & rows.any(axis=0))


def _last_difference(r: Real, true: Real, smooth: Real, stated: float) -> float:
    """A little beyond where the waves meet, which need not be at the stated radius."""
    differing = np.flatnonzero((abs(true - smooth) > 1e-7).any(axis=0) & (r < 1.3 * stated))
    if not len(differing):
        raise Malformed("its all-electron and smooth partial waves are the same")
    return float(r[min(differing[-1] + 4, len(r) - 1)])


def _shapes(tag: Tag, r: Real, dr_di: Real, lmax: int) -> Real:
    """r² g_L for each L, with ∫ g_L r^(L + 2) dr = 1."""
    kind, radius = attribute(tag, "type").lower(), optional_numeric(tag, "rc")
    if kind not in ("gauss", "sinc", "bessel"):
        raise Unsupported(f"has compensation charges of the shape {kind[:30]!r}")
    if not SMALLEST_SPHERE < radius < LARGEST_SPHERE:
        raise Malformed(f"its compensation charges have a radius of {radius:g} bohr")
    shapes, x = np.zeros((lmax + 1, len(r))), r / radius
    for l in range(min(lmax, GAUSSIAN_DEGREES) + 1 if kind == "gauss" else lmax + 1):
        if kind == "bessel":
            shape = _two_bessel_functions(l, x) * (x < 1)
        else:
            shape = x**l * (np.exp(-np.minimum(x * x, 500)) if kind == "gauss" else np.sinc(x) ** 2 * (x < 1))
        shapes[l] = shape * r**2 / (dr_di @ (shape * r ** (l + 2)))
    return shapes


def _two_bessel_functions(l: int, x: Real) -> Real:
    """Those with the first two zeros of j_l at x = 1, combined so that the slope vanishes there too."""

    def bessel(degree: int, z: Real) -> Real:
        return reduced_bessel(degree, z) * z**degree

    samples = np.arange(3.0, 20.0, 0.05)
    zeros = samples[np.flatnonzero(np.diff(np.sign(bessel(l, samples))))[:2]]
    for _ in range(6):  # Newton's method, with j_l′ = −j_(l+1) at a zero
        zeros = zeros + bessel(l, zeros) / bessel(l + 1, zeros)
    slopes = zeros * bessel(l + 1, zeros)
    return bessel(l, zeros[0] * x) / slopes[0] - bessel(l, zeros[1] * x) / slopes[1]
