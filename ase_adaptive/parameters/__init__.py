"""The calculator's keywords, in eV and Å: from what a user types to one plain form, and from that to typed settings."""

from ase_adaptive.parameters.keywords import DEFAULTS, KEYWORDS, RUNTIME_KEYWORDS, UNSAVED_KEYWORDS, Stale, normalise
from ase_adaptive.parameters.kpts import is_path
from ase_adaptive.parameters.settings import Convergence, HubbardSetting, Settings, SmearingSetting

__all__ = [
    "DEFAULTS",
    "KEYWORDS",
    "RUNTIME_KEYWORDS",
    "UNSAVED_KEYWORDS",
    "Convergence",
    "HubbardSetting",
    "Settings",
    "SmearingSetting",
    "Stale",
    "is_path",
    "normalise",
]
