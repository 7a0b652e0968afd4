"""The crystal: structure, symmetry and k-points."""
