"""The machine that a calculation runs on: threads, MPI ranks, limits and files."""
