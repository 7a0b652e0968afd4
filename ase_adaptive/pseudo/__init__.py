"""Norm-conserving pseudopotentials behind one radial interface, in Hartree and Bohr."""
