"""The equilibrium volumes of a table of data sets here, against those of the same table in its home code.

    python benchmarks/tables_at_home.py REFERENCE.csv TABLE [Al-fcc Mg-XO ...] [--ecut 900] [--spacing 0.1]

The reference holds the fits of Bosoni et al., Nat. Rev. Phys. 6, 45 (2024), with the columns element, structure, ae_v0,
and gpaw_v0, jth_v0 and sssp_precision_v0, in Å³ per atom. Like them we use PBE with no spin and a Fermi-Dirac width of
0.0045 Ry. We fit the free energy at three volumes, within ±3% of the home code's, with a parabola in V^(−2/3).
"""

import argparse
from pathlib import Path

from reference_crystals import SMEARING, equilibrium_volume, read_fits

from ase_adaptive import AdaptiveDFT

CRYSTALS = ["Al-fcc", "C-diamond", "V-bcc", "Fe-bcc", "Ni-fcc", "Cu-fcc", "Pt-fcc", "Mg-XO", "Ti-XO2", "Zn-XO"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reference", type=Path)
    parser.add_argument("table", choices=["gpaw", "jth", "sssp-precision"])
    parser.add_argument("crystals", nargs="*", default=CRYSTALS)
    parser.add_argument("--ecut", type=float, help="in eV; by default that of the calculator")
    parser.add_argument("--spacing", type=float, default=0.15, help="of the k-points in 1/Å; the reference has 0.06")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    rows = read_fits(arguments.reference)
    print(
        "| Crystal | Cutoff/eV | Mesh | V0/Å³ | Against the home code/% | Against all-electron/% |\n" + "|---" * 6 + "|"
    )
    for name in arguments.crystals:
        row = rows[name]
        home = float(row[f"{arguments.table.replace('-', '_')}_v0"])
        calc = AdaptiveDFT(
            pseudopotentials=arguments.table,
            ecut=arguments.ecut,
            kpts={"density": 1 / arguments.spacing, "gamma": True},
            smearing=SMEARING,
            spinpol=False,
            convergence={"stress": 1.0},  # only energies are fitted
            threads=arguments.threads,
            txt=None,
        )
        volume, chosen = equilibrium_volume(row, home, calc), calc.resolved_parameters
        errors = " | ".join(f"{100 * (volume / other - 1):+.2f}" for other in (home, float(row["ae_v0"])))
        print(f"| {name} | {chosen['ecut']:.0f} | {chosen['kpts']['size'][0]}³ | {volume:.3f} | {errors} |", flush=True)


if __name__ == "__main__":
    main()
