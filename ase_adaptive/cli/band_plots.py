"""The plot of `bands`: plain, fat with the weights of orbitals, or coloured by the spin."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, BinaryIO

import numpy as np

from ase_adaptive.cli.plots import ENERGY_LABEL, GUIDE, figure_in
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.elements import LETTERS

# Square points, of the dot of a band that lies wholly in one kind of orbital.
FULL_DOT = 60
# An l that has less of every band in view would only crowd the legend.
FAINT = 0.02
SPIN_NAMES, SPIN_LINES = ("spin up", "spin down"), ("-", "--")


def band_structure(
    stream: BinaryIO,
    title: str,
    bands: Any,
    limits: tuple[float, float],
    weights: Mapping[str, Mapping[str, Real]],
    colours: tuple[str, Real] | None,
) -> None:
    """``weights`` gives a panel to each set of atoms, and ``colours`` one to a component of the spin, as (k, band)."""
    distances, energies = bands.get_labels()[0], bands.energies - bands.reference
    panels = [(name, spin) for name in weights for spin in range(len(energies))]
    with figure_in(stream, title, max(len(panels) + (colours is not None), 1)) as row:
        for axes, (name, spin) in zip(row, panels, strict=False):
            _fat(axes, distances, energies[spin], {l: table[spin] for l, table in weights[name].items()}, limits)
            axes.set_title(name if len(energies) == 1 else f"{name}, {SPIN_NAMES[spin]}")
        if colours is not None:
            _coloured(row[-1], distances, energies[0], *colours)
        elif not panels:
            _plain(row[0], distances, energies)
        for axes in row:
            _frame(axes, bands, limits)
        row[0].set_ylabel(ENERGY_LABEL)


def _plain(axes: Any, distances: Real, energies: Real) -> None:
    for spin, levels in enumerate(energies):
        line = _lines(axes, distances, levels, color=("C0", "C3")[spin], linestyle=SPIN_LINES[spin], linewidth=1.3)
        line.set_label(SPIN_NAMES[spin])
    if len(energies) == 2:
        axes.legend(loc="lower right")


def _fat(axes: Any, distances: Real, levels: Real, weights: Mapping[str, Real], limits: tuple[float, float]) -> None:
    """The area of a dot is the weight. Smaller dots lie on top, so that none is hidden."""
    _lines(axes, distances, levels, color="0.5", linewidth=0.5, zorder=1)
    in_view = (limits[0] < levels) & (levels < limits[1])
    shown = {letter: table[in_view] for letter, table in weights.items() if (table[in_view] > FAINT).any()}
    if not shown:
        return
    places = np.broadcast_to(distances[:, None], levels.shape)[in_view]
    x, y, sizes = np.tile(places, len(shown)), np.tile(levels[in_view], len(shown)), np.concatenate([*shown.values()])
    palette = [f"C{LETTERS.index(letter)}" for letter in shown]
    order = np.argsort(-sizes)
    axes.scatter(x[order], y[order], FULL_DOT * sizes[order], np.repeat(palette, len(places))[order], linewidths=0)
    for letter, colour in zip(shown, palette, strict=True):
        axes.scatter([], [], FULL_DOT, colour, label=letter, linewidths=0)
    axes.legend(loc="lower right")


def _coloured(axes: Any, distances: Real, levels: Real, component: str, spins: Real) -> None:
    _lines(axes, distances, levels, color="0.5", linewidth=0.5, zorder=1)
    places = np.broadcast_to(distances[:, None], levels.shape)
    dots = axes.scatter(places, levels, 10, spins, cmap="coolwarm", vmin=-1, vmax=1, linewidths=0)
    axes.figure.colorbar(dots, ax=axes, label=rf"$\langle\sigma_{component}\rangle$")


def _lines(axes: Any, distances: Real, levels: Real, **style: Any) -> Any:
    """They break where the path jumps. Returns one of them."""
    jumps = [0, *(np.flatnonzero(np.diff(distances) < 1e-10) + 1), len(distances)]
    drawn = [axes.plot(distances[start:end], levels[start:end], **style) for start, end in pairwise(jumps)]
    return drawn[0][0]


def _frame(axes: Any, bands: Any, limits: tuple[float, float]) -> None:
    _, places, labels = bands.get_labels()
    ticks: dict[float, list[str]] = {}
    for place, label in zip(places, labels, strict=True):
        ticks.setdefault(round(place, 8), []).append("Γ" if label == "G" else label)
    for place in ticks:
        axes.axvline(place, **GUIDE)
    axes.axhline(0, linestyle=":", color="black", linewidth=0.8)
    axes.set_xticks(list(ticks), ["|".join(dict.fromkeys(names)) for names in ticks.values()])
    axes.set(ylim=limits, xmargin=0)
