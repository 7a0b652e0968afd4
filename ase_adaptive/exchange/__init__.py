"""Exact exchange: the interaction, the occupied orbitals of the whole mesh, and Fock's operator."""
