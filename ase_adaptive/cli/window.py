"""The range of energies that `bands` and `dos` show, from the Fermi level."""

from argparse import ArgumentParser, Namespace

from ase.calculators.calculator import InputError

from ase_adaptive.calculator.fixed_density import FixedDensity
from ase_adaptive.cli.job import reach
from ase_adaptive.cli.values import finite

# eV. Deeper bands are semicore states, which would squeeze the rest of the plot.
DEEPEST = -25.0


def add_window_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--emin", type=finite, metavar="eV", help="by default just below the valence bands")
    parser.add_argument("--emax", type=finite, metavar="eV", default=6.0, help="by default 6 above the Fermi level")


def check_window(arguments: Namespace) -> None:
    if arguments.emax <= (0 if arguments.emin is None else arguments.emin):
        raise InputError("--emax must lie above --emin, or without that above the Fermi level, which is 0.")


def window(arguments: Namespace, calc: FixedDensity) -> tuple[float, float]:
    """It ends where bands begin to be missing."""
    low = arguments.emin
    if low is None:
        points, level = range(len(calc.get_ibz_k_points())), calc.get_fermi_level()
        heights = (energy - level for k in points for energy in calc.get_eigenvalues(k))
        low = min((height for height in heights if DEEPEST < height < 0), default=DEEPEST) - 1
    return low, min(arguments.emax, max(reach(calc), low + 1, 1.0))
