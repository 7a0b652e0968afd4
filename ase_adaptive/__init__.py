"""Plane-wave DFT for ASE, with an SCF that needs no tuning. All modules but ``warnings`` are internal."""

from ase.calculators import calculator as _ase

from ase_adaptive.calculator import AdaptiveDFT
from ase_adaptive.calculator.recommended_ecut import recommended_ecut
from ase_adaptive.magnetic.search import search_magnetic_states
from ase_adaptive.restart.pickles import register_format_1_names as _register_format_1_names
from ase_adaptive.run.records import SCFRecord, UnconvergedIterate
from ase_adaptive.runtime.mpi import join_launcher as _join_launcher
from ase_adaptive.version import __version__

__all__ = [
    "AdaptiveDFT",
    "SCFRecord",
    "UnconvergedIterate",
    "__version__",
    "recommended_ecut",
    "search_magnetic_states",
]

if "adaptivedft" not in _ase.external_calculators:
    _ase.register_calculator_class("adaptivedft", AdaptiveDFT)
_register_format_1_names()
_join_launcher()
