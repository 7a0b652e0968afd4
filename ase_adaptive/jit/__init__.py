"""Kernels that are written in Python and compiled for this processor by LLVM, through llvmlite.

This module is cheap to import. The others need llvmlite, so ask ``can_compile`` first.
"""

import os
import sys
from functools import cache

from ase_adaptive.errors import BadInput

SWITCH = "ASE_ADAPTIVE_COMPILE"


def can_compile() -> bool:
    """False where llvmlite has no wheel, where the system forbids new machine code, or if the user says so."""
    choice = os.environ.get(SWITCH) or "1"
    if choice not in ("0", "1"):
        raise BadInput(f"{SWITCH} is {choice!r}; it must be 0, 1 or unset.")
    return choice == "1" and _llvm_works()


@cache
def _llvm_works() -> bool:
    if sys.platform == "win32":  # the kernels' large stack frames have not been tried there
        return False
    try:
        import llvmlite.binding

        llvmlite.binding.check_jit_execution()
    except (ImportError, OSError):
        return False
    return True
