"""Signs that a state with less symmetry lies lower, and the distortions of the shells that lead there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from ase.units import Hartree

from ase_adaptive.crystal.subgroups import symmetric_directions
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.planning.plan import Plan
from ase_adaptive.properties.stability import ShellShapes
from ase_adaptive.pseudo.base import projection_shells
from ase_adaptive.terms.occupation_matrices import HubbardSite, OccupationMatrices
from ase_adaptive.warnings import SaddleWarning

# eV. What a functional adds to U, at most: with PBE an atom of O gains about 1 eV × tr δn² / 2 by not being round.
OWN_ATTRACTION = 1.0
# eV. What all of exact exchange would add in a d or f shell: a quarter of it acts like a U of about 4.
EXCHANGE_ATTRACTION = 16.0
# Eigenvalues of an occupation matrix this close form one level. Covalency alone leaves it this near to 0 or 1.
SAME_LEVEL, NEARLY_WHOLE = 0.01, 0.18
# A mesh can step over the Fermi surface, and so over most of the gain. A metal with an open level warns from this one.
METAL_GAIN = 0.6
# The SCF was free to follow a mode that breaks no symmetry. So that takes a gain which the generous u cannot explain.
SYMMETRIC_GAIN = 1.3
MOST_DISTORTIONS = 6


@dataclass(frozen=True, eq=False)
class Distortion:
    gain: float
    sites: Sequence[HubbardSite]
    potentials: Real  # in the layout of the sites' occupation matrices, with 1 as the largest size of an eigenvalue
    operations: Integers  # the ``Symmetry.names`` of those that it keeps


class SoftModes:
    """All ranks make and use one together."""

    def __init__(self, model: Model, bands: Bands, sites: Sequence[HubbardSite]) -> None:
        self._symmetry, self._ranks, self.gain = model.symmetry, model.basis.ranks, 0.0
        if sites:
            self._shapes = ShellShapes(model, sites)
            self._modes = self._shapes.modes(bands)
            self.gain = float(self._modes.gains[0])

    def distortions(self, least_gain: float) -> list[Distortion]:
        """The highest gain first."""
        if self.gain < least_gain:
            return []
        return self._ranks.on_first(lambda: list(islice(self._distortions(least_gain), MOST_DISTORTIONS)))

    def _distortions(self, least_gain: float) -> Iterator[Distortion]:
        shapes, symmetry, gains = self._shapes, self._symmetry, self._modes.gains
        for level in np.split(np.arange(len(gains)), np.flatnonzero(-np.diff(gains) > 1e-9 * gains[0]) + 1):
            if gains[level[0]] < least_gain:
                return
            vectors = self._modes.vectors[level]
            rotations, shifts = (
                np.array([np.tensordot(act(vectors, n), vectors, ((1, 2), (1, 2))) for n in range(len(group))])
                for act, group in ((shapes.rotated, symmetry.rotations), (shapes.shifted, symmetry.shifts))
            )
            operations = (shifts[:, None] @ rotations).reshape(-1, len(level), len(level))
            for direction, kept in symmetric_directions(operations):
                if kept.all() and gains[level[0]] < SYMMETRIC_GAIN:
                    continue
                matrices = shapes.potentials(np.tensordot(direction, vectors, 1))
                largest = max(float(np.linalg.norm(matrix, 2)) for row in matrices for matrix in row)
                potentials = np.array([np.concatenate(row, axis=None) for row in matrices]) / largest
                yield Distortion(float(gains[level[0]]), shapes.sites, potentials, symmetry.names[kept])


def attracted_shells(plan: Plan) -> list[HubbardSite]:
    """All that have a shape, each with its U and the functional's own attraction."""
    given = {(site.atom, site.shell): site.u for site in plan.choices.hubbard}
    exact = EXCHANGE_ATTRACTION * plan.choices.exchange.fraction if plan.choices.exchange else 0.0
    sites = (
        HubbardSite(atom, n, (OWN_ATTRACTION + exact * (shell.radial.l > 1)) / Hartree + given.get((atom, n), 0.0))
        for atom, pseudo in enumerate(plan.choices.pseudos)
        for n, shell in enumerate(projection_shells(pseudo))
    )
    return [site for site in sites if _can_order(site, plan)]


def is_metal_with_open_level(plan: Plan, state: State) -> bool:
    """Whether the state has no gap, and a shell with U has a degenerate level that is partly filled."""
    sites, stored = plan.choices.hubbard, state.electrons.density.others.get(OccupationMatrices.name)
    if stored is None or not _is_metal(state.bands):
        return False
    matrices = OccupationMatrices(plan.crystal.structure, plan.crystal.symmetry, sites, plan.choices.spin)
    of_sites = zip(sites, matrices.occupations(stored), strict=True)
    levels = (np.linalg.eigvalsh(matrix) for site, of_site in of_sites if site.u > 0 for matrix in of_site)
    is_open = any(((np.diff(n) < SAME_LEVEL) & (abs(n[1:] - 0.5) < 0.5 - NEARLY_WHOLE)).any() for n in levels)
    return plan.ranks.broadcast(is_open)


def saddle_warnings(plan: Plan, model: Model, state: State) -> Iterator[Warning]:
    """Only U counts here, which is certain. Without U, with a gap or with spinors, nothing is computed."""
    sites = [site for site in plan.choices.hubbard if _can_order(site, plan)]
    if plan.settings.ground_state or plan.choices.spin.has_spinors or not sites or not _is_metal(state.bands):
        return
    is_open = is_metal_with_open_level(plan, state)
    if (is_open or len(model.symmetry) > 1) and SoftModes(model, state.bands, sites).gain > (
        METAL_GAIN if is_open else 1
    ):
        yield SaddleWarning(
            "Degenerate orbitals of a shell with U share their electrons, so a state with less symmetry may be lower, "
            "often by tenths of an eV. Pass ground_state=True to look for it."
        )


def _can_order(site: HubbardSite, plan: Plan) -> bool:
    return site.u > 0 and projection_shells(plan.choices.pseudos[site.atom])[site.shell].radial.l > 0


def _is_metal(bands: Bands) -> bool:
    """A band is partly filled, or full at one k-point and empty at another."""
    fractions = bands.occupations.fractions
    return bool((abs(fractions - np.rint(fractions[:, :1])) > 0.01).any())
