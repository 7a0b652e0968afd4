"""The calculator's keywords, in eV and Å: from what a user types to one plain form, and from that to typed settings."""

from ase_adaptive.parameters.keywords import (
    DEFAULTS,
    KEYWORDS,
    RUNTIME_KEYWORDS,
    UNSAVED_KEYWORDS,
    Stale,
    completed,
    defaults_for,
    departures,
    normalise,
)
from ase_adaptive.parameters.kpts import is_path
from ase_adaptive.parameters.protocols import FIXED_BY_PROTOCOLS
from ase_adaptive.parameters.settings import Convergence, HubbardSetting, Settings, SmearingSetting

__all__ = [
    "DEFAULTS",
    "FIXED_BY_PROTOCOLS",
    "KEYWORDS",
    "RUNTIME_KEYWORDS",
    "UNSAVED_KEYWORDS",
    "Convergence",
    "HubbardSetting",
    "Settings",
    "SmearingSetting",
    "Stale",
    "completed",
    "defaults_for",
    "departures",
    "is_path",
    "normalise",
]
