"""How far the electrons of each atom reach, in Å, whatever pseudopotential describes it."""

import numpy as np
from ase import Atoms

from ase_adaptive.numerics.arrays import Real

# Electrons per Bohr³. At this level 5 Å on each side is vacuum for every element, and 4 Å for most.
EDGE_DENSITY = 5e-5
# Where the density of the neutral, spherical PBE atom falls to that level. The tests solve the atoms again.
_TABLE = """
    H 2.5 He 1.9 Li 3.9 Be 3.3 B 3.1 C 2.9 N 2.6 O 2.5 F 2.3 Ne 2.2 Na 4.0 Mg 3.6 Al 3.7 Si 3.5 P 3.2 S 3.0 Cl 2.9
    Ar 2.7 K 4.4 Ca 4.1 Sc 4.0 Ti 3.8 V 3.7 Cr 3.7 Mn 3.5 Fe 3.5 Co 3.4 Ni 3.3 Cu 3.3 Zn 3.2 Ga 3.6 Ge 3.5 As 3.4
    Se 3.2 Br 3.0 Kr 2.9 Rb 4.5 Sr 4.3 Y 4.1 Zr 4.0 Nb 3.9 Mo 3.7 Tc 3.7 Ru 3.5 Rh 3.5 Pd 3.1 Ag 3.4 Cd 3.4 In 3.8
    Sn 3.7 Sb 3.6 Te 3.4 I 3.3 Xe 3.2 Cs 4.7 Ba 4.5 La 4.4 Ce 4.3 Pr 4.4 Nd 4.4 Pm 4.3 Sm 4.3 Eu 4.2 Gd 4.1 Tb 4.2
    Dy 4.2 Ho 4.1 Er 4.1 Tm 4.1 Yb 4.1 Lu 4.0 Hf 3.9 Ta 3.7 W 3.6 Re 3.5 Os 3.5 Ir 3.4 Pt 3.3 Au 3.2 Hg 3.2 Tl 3.8
    Pb 3.8 Bi 3.7 Po 3.5 At 3.4 Rn 3.3
""".split()  # noqa: SIM905
RADII = dict(zip(_TABLE[::2], map(float, _TABLE[1::2]), strict=True))
# Past radon, that of uranium stands for all.
HEAVY_RADIUS = 4.2


def density_radii(atoms: Atoms) -> Real:
    return np.array([RADII.get(symbol, HEAVY_RADIUS) for symbol in atoms.get_chemical_symbols()])
