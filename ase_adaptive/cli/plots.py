"""PNG plots. They need no display, and matplotlib is imported only when one is drawn."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
from ase.units import GPa

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.birch_murnaghan import BirchMurnaghan

ENERGY_LABEL = "$E - E_F$ (eV)"
GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.7}
# Curves that stay under this share of the total DOS would only crowd the legend.
FAINT = 0.01

# The label of each setting, the errors of each quantity, and the setting that was accepted.
Panel = tuple[Sequence[str], Mapping[str, Sequence[float]], int | None]


def density_of_states(stream: BinaryIO, title: str, energies: Real, curves: Mapping[str, Real]) -> None:
    """Each curve is (spin, energy). Spin down points downwards."""
    total = curves["total"]
    shown = [label for label, curve in curves.items() if label != "total" and curve.max() > FAINT * total.max()]
    with figure_in(stream, title) as (axes,):
        for spin, sign in enumerate((1, -1)[: len(total)]):
            axes.fill_between(energies, sign * total[spin], color="0.85", label=None if spin else "total")
            for number, label in enumerate(shown):
                style = {"color": f"C{number}", "linestyle": "--" if number >= 10 else "-", "linewidth": 1.3}
                axes.plot(energies, sign * curves[label][spin], label=None if spin else label, **style)
        axes.axvline(0, linestyle=":", color="black", linewidth=0.8)
        unit = "states / (eV cell)" + (", spin up and down" if len(total) == 2 else "")
        axes.set(xlim=energies[[0, -1]], ylim=(0 if len(total) == 1 else None, None), xlabel=ENERGY_LABEL, ylabel=unit)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def equation_of_state(stream: BinaryIO, title: str, volumes: Real, energies: Real, fit: BirchMurnaghan | None) -> None:
    inside = fit is not None and volumes.min() <= fit.volume <= volumes.max()
    zero = fit.energy if fit and inside else energies.min()
    with figure_in(stream, title) as (axes,):
        axes.plot(volumes, (energies - zero) * 1e3, "o", zorder=3, label="calculated")
        if fit and inside:
            between = np.linspace(volumes.min(), volumes.max(), 200)
            label = f"Birch-Murnaghan: $V_0$ = {fit.volume:.2f} Å³, $B_0$ = {fit.modulus / GPa:.1f} GPa"
            axes.plot(between, (fit.energies(between) - zero) * 1e3, label=label)
            axes.axvline(fit.volume, **GUIDE)
        axes.set(xlabel="volume (Å³ per cell)", ylabel="energy (meV per cell)")
        axes.legend(loc="upper center")


def convergence(stream: BinaryIO, title: str, panels: Mapping[str, Panel], bounds: Sequence[float]) -> None:
    with figure_in(stream, title, len(panels)) as row:
        for axes, (setting, (labels, errors, accepted)) in zip(row, panels.items(), strict=True):
            for number, ((quantity, values), bound) in enumerate(zip(errors.items(), bounds, strict=True)):
                axes.plot(np.maximum(values[:-1], bound / 1e3), "o-", color=f"C{number}", label=quantity)
                axes.axhline(bound, color=f"C{number}", linestyle="--", linewidth=0.8, label=None if number else "goal")
            if accepted is not None:
                axes.axvline(accepted, color="black", linestyle=":", linewidth=0.8, label="chosen")
            axes.set_xticks(range(len(labels) - 1), labels[:-1], rotation=30)
            axes.set(yscale="log", xlabel=setting, ylabel=f"difference from {labels[-1]}")
            axes.legend()


@contextmanager
def figure_in(stream: BinaryIO, title: str, columns: int = 1) -> Iterator[Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.5 + 3 * columns, 4.5), layout="constrained")
    yield figure.subplots(1, columns, squeeze=False)[0]
    figure.suptitle(title)
    figure.savefig(stream, format="png", dpi=150)
