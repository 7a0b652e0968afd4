"""What ASE sees: the calculator, its getters, and the state that it keeps between calculations."""

from ase_adaptive.calculator.adaptive_dft import AdaptiveDFT

__all__ = ["AdaptiveDFT"]  # pickles of format 1 look for it here
