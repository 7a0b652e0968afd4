"""A reader for each file format. Each turns text into numbers in Hartree and Bohr, or raises `Refused`."""
