"""Plane-wave DFT for ASE, with an SCF that needs no tuning."""

from ase_adaptive.calculator import AdaptiveDFT
from ase_adaptive.records import SCFRecord
from ase_adaptive.version import __version__

__all__ = ["AdaptiveDFT", "SCFRecord", "__version__"]
