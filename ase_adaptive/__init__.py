"""Plane-wave density-functional theory for ASE."""
