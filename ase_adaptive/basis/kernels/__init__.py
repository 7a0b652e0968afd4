"""Tuned ways between the coefficients of orbitals and their values on a grid. ``basis/transforms.py`` chooses."""
