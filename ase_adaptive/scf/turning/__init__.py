"""The directions of non-collinear moments, as coordinates of the SCF."""
