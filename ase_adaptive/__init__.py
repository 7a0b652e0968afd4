"""Plane-wave DFT for ASE, with an SCF that needs no tuning. All modules but ``warnings`` are internal."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ase.calculators import calculator as _ase

from ase_adaptive.calculator import AdaptiveDFT
from ase_adaptive.calculator.recommended_ecut import recommended_ecut
from ase_adaptive.restart.pickles import register_format_1_names as _register_format_1_names
from ase_adaptive.run.records import SCFRecord, UnconvergedIterate
from ase_adaptive.runtime.mpi import join_launcher as _join_launcher
from ase_adaptive.version import __version__

if TYPE_CHECKING:
    from ase_adaptive.batch.interface import export_batch, run_batch
    from ase_adaptive.batch.summary import BatchSummary
    from ase_adaptive.magnetic.search import search_magnetic_states

__all__ = [
    "AdaptiveDFT",
    "BatchSummary",
    "SCFRecord",
    "UnconvergedIterate",
    "__version__",
    "export_batch",
    "recommended_ecut",
    "run_batch",
    "search_magnetic_states",
]

if "adaptivedft" not in _ase.external_calculators:
    _ase.register_calculator_class("adaptivedft", AdaptiveDFT)
_register_format_1_names()
_join_launcher()


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        """These need scipy, or ASE's readers and databases, which take longer to import than all the rest."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = "magnetic.search" if name == "search_magnetic_states" else "batch.interface"
        return getattr(_import_module(f"{__name__}.{module}"), name)
