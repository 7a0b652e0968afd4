"""Exchange-correlation functionals: values at points, in Hartree atomic units."""

from ase_adaptive.xc.functional import Functional, XCValues
from ase_adaptive.xc.names import get_functional

__all__ = ["Functional", "XCValues", "get_functional"]
