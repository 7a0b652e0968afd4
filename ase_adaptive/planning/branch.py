"""What ``ground_state=True`` has found out about the state of the electrons, and hands on to the next geometry."""

from dataclasses import dataclass

from ase_adaptive.numerics.arrays import Integers


@dataclass(frozen=True, eq=False)
class Branch:
    operations: Integers | None = None  # the ``Symmetry.names`` that the state keeps; None for all of the crystal's
    cleared_gain: float = 0.0  # the highest of its modes when a search ended there; zero before any search
