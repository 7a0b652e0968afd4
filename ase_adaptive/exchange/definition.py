"""Which exact exchange a calculation has."""

from dataclasses import dataclass
from typing import Literal

# The treatments of the interaction at q + G = 0. ``interaction.py`` describes them.
Singularity = Literal["extrapolated", "gygi-baldereschi", "wigner-seitz"]


@dataclass(frozen=True)
class Exchange:
    fraction: float
    omega: float  # the interaction is erfc(ωr) / r
    mesh: tuple[int, int, int]  # of the differences q = k − k′ that are summed over
    ecut: float  # of the pair densities
    singularity: Singularity
