"""Plane waves: the grid of densities and potentials, the spheres of orbitals, and what is placed on them."""
