"""Orbitals in a given potential: Hamiltonian, eigensolver, occupations and density."""
