"""What to tell a user who types a keyword that we do not have."""

from collections.abc import Collection

from ase_adaptive.parameters.values import suggestion

CONSTRUCTOR_KEYWORDS = ("restart", "label", "directory", "atoms")

# Advice for the keywords of GPAW, VASP, Quantum ESPRESSO and ABINIT.
_FOREIGN = {
    "encut ecutwfc cutoff pw mode": "Use ecut, the plane-wave cutoff in eV.",
    "ecutrho h ngx ngy ngz ngfft nr1 nr2 nr3": "The FFT grid follows from ecut; gpts overrides it.",
    "prec accuracy": 'Use protocol, "fast", "balanced" or "precise".',
    "ecutsm": "Use ecut_smoothing, in eV.",
    "occupations ismear sigma degauss width occopt tsmear": 'Use smearing, such as ("fermi-dirac", 0.1) or None.',
    "mixer mixing mixing_beta amix amix_mag diemix": 'Use damping; its default, "adaptive", needs no tuning.',
    "mixing_mode bmix bmix_mag imix diemac": "Use preconditioner; its default needs no tuning.",
    "mixing_ndim maxmix": "Use anderson, the length of the history.",
    "nspin ispin nsppol spin spin_polarized": "Use spinpol, or just set initial magnetic moments on the atoms.",
    "magmom magmoms starting_magnetization spinat": "Use atoms.set_initial_magnetic_moments(...).",
    "nupdown tot_magnetization spinmagntarget": "Use fixmagmom.",
    "kpoints kpoint k_points ngkpt": "Use kpts.",
    "gamma koffset shiftk": 'Use kpts, such as {"size": (4, 4, 4), "gamma": True}.',
    "kspacing spacing": 'Use kpts={"spacing": 0.2}, in Å⁻¹ with 2π included.',
    "ediff conv_thr toldfe tolvrs tol": 'Use convergence, such as {"energy": 1e-6}, in eV per atom.',
    "nelm electron_maxstep nstep": "Use maxiter.",
    "nbnd nband": "Use nbands.",
    "nelect tot_charge cellcharge": "Use charge, the number of electrons removed.",
    "gga metagga input_dft ixc functional": "Use xc.",
    "setups pp pps pseudo_dir pseudos": "Use pseudopotentials; for a Hubbard U, hubbard.",
    "isym nosym nsym": "Use symmetry, True or False.",
    "ldau ldauu ldaul ldauj ldautype ldau_luj lda_plus_u hubbard_u": 'Use hubbard, such as {"Ni": 6.0}.',
    "ivdw vdw vdw_corr": 'Use dispersion, "d3bj" or "d4".',
    "ldipol idipol dipfield assume_isolated poissonsolver": "Use electrostatics.",
    "ncore npar kpar parallel": "Use threads, or communicator for MPI.",
    "logfile output verbosity verbose": "Use txt.",
    "istart icharg startingwfc startingpot": "Use restart or warm_start.",
    "eigensolver algo diagonalization": "The eigensolver has no settings.",
    "tstress tprnfor properties": "Forces and stress need no keyword: ask the atoms for them.",
    "ibrion nsw isif ediffg calculation": "Move the atoms with ASE's optimisers, filters and dynamics.",
    "lsorbit lspinorb soc spin_orbit so_psp pawspnorb": "Use spinorbit=True.",
    "noncolin noncollinear lnoncollinear nspinor nspden saxis angle1 angle2": (
        "Give the atoms vectors as initial moments, with atoms.set_initial_magnetic_moments(...)."
    ),
    "lsol eb_k solvent solvation cavity": "Implicit solvation is not implemented.",
    "lhfcalc hfscreen aexx exx_fraction screening_parameter nqx1 nqx2 nqx3 nkred ecutfock exxdiv_treatment": (
        "Use xc='HSE06' or 'PBE0', and exchange for a dict of fraction, omega, qpts, ecut and singularity."
    ),
    "efield tefield external": "External fields are not implemented.",
    "lwave lcharg outdir disk_io": "Use checkpoint, or calc.write(path).",
    "command profile": "No other program is run, so there is none to name.",
    "version": "To repeat a stored calculation, use AdaptiveDFT.repeating(row).",
    "input_data": "Give each setting as a keyword of its own, such as ecut, kpts and smearing.",
}
_ADVICE = {keyword: advice for keywords, advice in _FOREIGN.items() for keyword in keywords.split()}


def explain_unknown(name: str, known: Collection[str]) -> str:
    if name in CONSTRUCTOR_KEYWORDS:
        return f"{name!r} can only be given when the calculator is created."
    if name.lower() in _ADVICE:
        return f"Unknown keyword {name!r}. {_ADVICE[name.lower()]}"
    names = [*known, *CONSTRUCTOR_KEYWORDS]
    # Only a slip of the fingers or a shortening: a looser match takes one word for an unrelated one.
    longer = [keyword for keyword in names if len(name) > 2 and keyword.startswith(name.lower())]
    hint = suggestion(name, longer, 0) or suggestion(name, names, 0.75)
    return f"Unknown keyword {name!r}.{hint or ' The keywords are ' + ', '.join(names) + '.'}"
