"""Norm-conserving, ultrasoft and PAW data sets behind one radial interface, in Hartree and Bohr."""
