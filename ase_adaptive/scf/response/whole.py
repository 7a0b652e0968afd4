"""The parts of the model, put together."""

from functools import partial
from math import sqrt

import numpy as np

from ase_adaptive.model import State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.algorithms.protocol import residual
from ase_adaptive.scf.response.frontier import Frontier, most_levels
from ase_adaptive.scf.response.kernel import Kernel
from ase_adaptive.scf.response.local import LocalScreening, Polarisability, local_polarisability
from ase_adaptive.scf.response.products import OrbitalProducts
from ase_adaptive.scf.response.shells import Shells
from ase_adaptive.scf.response.space import ResponseSpace
from ase_adaptive.scf.response.transitions import ShellTransitions, StrongTransitions, Weights

# The next step shifts levels by up to this share of the residual's length for each √atom, but never beyond the second.
REACH_SHARE, MOST_REACH = 0.5, 0.4
# The model is out of date once an occupation has changed by this much.
STALE_OCCUPATION = 0.03


class ModelResponse:
    def __init__(self, space: ResponseSpace, shells: Shells, state: State, known: Polarisability | None) -> None:
        """A ``known`` polarisability is kept if it still serves."""
        self._space, self._shells, model, bands = space, shells, space.model, state.bands
        amplitudes, weights = shells.amplitudes(bands), Weights(bands, model.filling.smearing)
        products = partial(OrbitalProducts, space, shells, bands, amplitudes)
        self._strong = StrongTransitions(bands, weights, products)
        self._on_shells = ShellTransitions(bands, weights, shells, amplitudes) if shells.is_compact.any() else None
        compact = self._on_shells.shares if self._on_shells else np.zeros(bands.eigenvalues.shape)
        if known is None or not known.serves(model.structure):
            known = local_polarisability(model, bands, space.local_grid, compact)
        self.polarisability, self._local = known, LocalScreening(model, bands, space.local_grid, known, compact)
        self.kernel = Kernel(space, state.electrons.density).apply
        r = residual(state)[space.entries]
        reach = min(REACH_SHARE * sqrt(max(float(r @ self.screening(r)), 0) / len(model.structure)), MOST_REACH)
        most = model.basis.spin.components * most_levels(shells.is_compact.sum())
        self._frontier = Frontier(space, bands, reach, most, products)
        self.levels = self._frontier.levels

    def screening(self, potential: Real) -> Real:
        space, flat, waves = self._space, np.zeros_like(potential), len(self._space.local_grid)
        fields, result = space.layout.split(potential), space.layout.split(flat)
        result.smooth[:, :waves] = self._local.screening(fields.smooth[:, :waves])
        for part in space.model.components:
            result.others[part.name][...] = part.model_screening(fields.others[part.name])
        if self._on_shells:
            self._shells.add_density(self._on_shells.screening(self._shells.potentials(fields)), result)
        return space.symmetrised(flat + self._strong.screening(potential))

    def refilling(self, before: State, after: State) -> Real:
        """Each level follows its true change of occupation, over its true shift."""
        levels = self.levels
        shifts = levels.shifts((after.v_in - before.v_in)[self._space.entries])
        start, end = self._frontier.heights(before.bands), self._frontier.followed(before.bands, after.bands, shifts)
        return levels.density(levels.pushed_out(shifts, levels.step.chord(start, end)))

    def serves(self, state: State) -> bool:
        now, then = map(self.levels.step.occupation, (self._frontier.heights(state.bands), self.levels.heights))
        return bool((abs(now - then) < STALE_OCCUPATION).all())
