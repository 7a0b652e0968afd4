"""Plane-wave DFT for ASE, with an SCF that needs no tuning. All other modules are internal."""

from ase.calculators import calculator as _ase

from ase_adaptive.calculator import AdaptiveDFT
from ase_adaptive.mpi import join_launcher as _join_launcher
from ase_adaptive.records import SCFRecord, UnconvergedIterate
from ase_adaptive.reporting.resolved import recommended_ecut
from ase_adaptive.version import __version__

__all__ = ["AdaptiveDFT", "SCFRecord", "UnconvergedIterate", "__version__", "recommended_ecut"]

if "adaptivedft" not in _ase.external_calculators:
    _ase.register_calculator_class("adaptivedft", AdaptiveDFT)
_join_launcher()
