"""How far a frozen exchange operator is from that of its own orbitals, and the next one to freeze.

The residual is R = (K_out − K_in) ψ. Its norm is the energy that independent electrons would gain from it in second
order, and is the metric in which the operators so far are extrapolated.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.exchange.compressed import LEAST_EXCHANGE, Compressed, compressed_on, expectation, trace
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import combine
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.algorithms.fixed_point import extrapolation
from ase_adaptive.scf.exchange_passes import Exchanged
from ase_adaptive.terms.exact_exchange import FrozenExchange

Operators = Mapping[Block, Compressed]

# Pairs of operators that are kept, each the size of two sets of orbitals.
HISTORY = 5
# Outside the bands, H − ε is taken as the kinetic energy plus this.
LEAST_EXCITATION = 0.3
# A rotation among full bands costs no energy, but the eigenvalues and PAW's forces feel it. It counts as an excitation
# by this much.
ROTATION_ENERGY = 2.0
# The operator between two bands that are both emptier than this is not extrapolated: their orbitals are too rough.
EMPTY = 1e-4
# The norm leaves out how the operator follows the orbitals. This factor covers that where no secant shows it.
MARGIN = 1.5
# An extrapolation is at most so many times as long as the last step: after the energy fell, and after it rose. Its
# squared length is at most the third number, which turns an orbital by about 0.3 across a wide gap.
GROWTH, CUT, LONGEST_STEP = 3.0, 0.5, 0.01


@dataclass(frozen=True, eq=False)
class Frozen:
    operators: Operators
    constant: float  # makes the energy right for the orbitals that the operators were compressed on

    @classmethod
    def of(cls, bands: Bands, exchanged: Exchanged) -> "Frozen":
        return cls(compressed_on(bands, exchanged.images), exchanged.energy - trace(bands, exchanged.images))

    def term(self, bands: Bands) -> FrozenExchange:
        parts = {(b.spin, bands.basis.spheres[b.k]): operator.parts for b, operator in self.operators.items()}
        return FrozenExchange(lambda spin, sphere: parts[spin, sphere], self.constant)


class Verdict(NamedTuple):
    lack: float  # the true energy of the orbitals, less that in the frozen operator
    error: float  # how far the true one is from self-consistency


@dataclass(frozen=True, eq=False)
class _Pair:
    inputs: Operators
    outputs: Operators
    full_passes: int


class ExchangeMixer:
    def __init__(self, model: Model) -> None:
        self._model, self._history = model, list[_Pair]()
        self._coefficients = np.ones(1)  # of the outputs, in the next operator
        self._energy = np.inf

    def learn(self, frozen: Frozen, state: State, exchanged: Exchanged) -> Verdict:
        """From the state that ``frozen`` gave, and its own Kψ."""
        bands, basis = state.bands, state.bands.basis
        is_comparable = bool(self._history) and self._history[-1].full_passes == exchanged.full_passes
        latest = _Pair(frozen.operators, compressed_on(bands, exchanged.images), exchanged.full_passes)
        self._history = [*self._history[1 - HISTORY :], latest]
        # A pass over the full grid changes the operator by more than the orbitals do, so it makes no secant.
        secants = [n for n, (a, b) in enumerate(pairwise(self._history)) if a.full_passes == b.full_passes]
        size = 2 * len(secants) + 1

        def of_block(block: Block, team: Team) -> Real:
            rows, result = bands.orbitals[block], np.zeros((size + 2, size + 1))
            inputs = [pair.inputs[block].apply(rows, team) for pair in self._history]
            outputs = [*(pair.outputs[block].apply(rows, team) for pair in self._history[:-1]), exchanged.images[block]]
            steps = [inputs[n + 1] - inputs[n] for n in secants]
            changes = [outputs[n + 1] - outputs[n] - step for n, step in zip(secants, steps, strict=True)]
            result[-1, 0] = expectation(bands, block, inputs[-1])
            vectors = [*steps, *changes, outputs[-1] - inputs[-1]]
            del inputs, outputs
            result[:-1] = self._products(bands, block, vectors, team)
            return result

        total = basis.sum_over_groups(sum(basis.map_blocks(of_block, basis.blocks), np.zeros((size + 2, size + 1))))
        # A common shift of the levels only moves the Fermi level.
        products = total[:size, :size] - np.outer(total[size, :size], total[size, :size]) / (total[size, size] or 1)
        norm, lack = max(float(products[-1, -1]), 0.0), exchanged.energy - float(total[-1, 0]) - frozen.constant
        has_risen = is_comparable and state.energy + lack > self._energy + state.energy_error
        last_step = products[len(secants) - 1, len(secants) - 1] if secants else 0.0
        longest = min((CUT if has_risen else GROWTH) ** 2 * max(last_step, norm), max(LONGEST_STEP, norm))
        shares, gain = basis.ranks.on_first(lambda: extrapolation(products, np.sqrt(longest)))
        units = np.eye(len(self._history))
        self._coefficients, self._energy = units[-1] + shares @ np.diff(units, axis=0)[secants], state.energy + lack
        return Verdict(lack, max(MARGIN * norm, gain))

    def next(self, bands: Bands, exchanged: Exchanged) -> Frozen:
        """For the arguments of the last ``learn``."""
        basis, coefficients = bands.basis, self._coefficients
        if not coefficients[:-1].any():
            return Frozen(self._history[-1].outputs, exchanged.energy - trace(bands, exchanged.images))

        def mixed(block: Block, team: Team) -> Array:
            rows, latest, sphere = bands.orbitals[block], exchanged.images[block], basis.spheres[block.k]
            change = np.zeros_like(latest)
            for coefficient, pair in zip(coefficients[:-1].tolist(), self._history, strict=False):
                change += coefficient * (pair.outputs[block].apply(rows, team) - latest)
            filled = abs(bands.occupations.fractions[block]) > EMPTY
            matrix = sphere.distribution.overlaps(rows, change, team)
            duals = self._model.overlap.apply(sphere, rows, team)
            change[~filled] = combine((matrix * filled[:, None])[:, ~filled], duals, team)
            # Near a singular ψ†Kψ, the compression would bind a state that is not there.
            before, after = (sphere.distribution.overlaps(rows, images, team) for images in (latest, change))
            return latest + sphere.distribution.agreed(_sound_share, before, after) * change

        images = dict(zip(basis.blocks, basis.map_blocks(mixed, basis.blocks), strict=True))
        return Frozen(compressed_on(bands, images), exchanged.energy - trace(bands, images))

    def _products(self, bands: Bands, block: Block, residuals: list[Array], team: Team) -> Real:
        """Their products with each other, and with a common shift of the levels as one more."""
        sphere, rows, weights = bands.basis.spheres[block.k], bands.orbitals[block], abs(bands.weights[block])
        duals, real = self._model.overlap.apply(sphere, rows, team), rows.real.dtype
        within = np.array([sphere.distribution.overlaps(rows, residual, team) for residual in residuals])
        scale = np.sqrt(weights[:, None] / (sphere.q2 / 2 + LEAST_EXCITATION)).astype(real)
        outside = np.array([(r - combine(m, duals, team)) * scale for r, m in zip(residuals, within, strict=True)])
        outside = outside.reshape(len(residuals), -1).view(real)
        screening = self._screening(bands, block)
        inside = within * np.sqrt((screening + np.minimum.outer(weights, weights) / ROTATION_ENERGY) / 2)
        inside = inside.reshape(len(residuals), -1)
        norms = np.zeros((len(residuals) + 1,) * 2)
        norms[:-1, :-1] = sphere.distribution.sum((outside @ outside.T).astype(float)) + (inside @ inside.conj().T).real
        norms[-1] = np.append(within.diagonal(0, 1, 2).real @ screening.diagonal(), screening.trace()) / 2
        return norms

    def _screening(self, bands: Bands, block: Block) -> Real:
        """(w_n − w_m) / (ε_m − ε_n), which for equal levels is −dw/dε."""
        levels, smearing, basis = bands.eigenvalues[block], self._model.filling.smearing, bands.basis
        fractions, slopes = bands.occupations.fractions[block], np.zeros(len(levels))
        if smearing is not None:
            x = bands.heights[block] / smearing.width
            fractions, slopes = smearing.monotonic.occupation(x), smearing.peak(x) / smearing.width
        gaps = abs(levels[:, None] - levels)
        quotients = abs(fractions[:, None] - fractions) / np.maximum(gaps, 1e-6 if smearing else 1e-3)
        quotients = np.where(gaps > 1e-6, quotients, slopes) if smearing else quotients
        return quotients * basis.kpoints.weights[block.k] * basis.spin.capacity


def _sound_share(matrix: Array, change: Array) -> float:
    """How much of the change leaves at least a quarter of the negative matrix, in every direction."""
    values, vectors = np.linalg.eigh(matrix)
    frame = vectors / np.sqrt(np.maximum(abs(values), LEAST_EXCHANGE))
    return 0.75 / max(float(np.linalg.eigvalsh(frame.conj().T @ change @ frame).max()), 0.75)
