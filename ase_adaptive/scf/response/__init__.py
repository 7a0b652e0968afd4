"""A model of how the electrons respond, made from the current orbitals: A = −χ₀, and the Hartree-xc kernel K."""
