"""The options that read and change a structure."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields

from ase_adaptive.cli.values import parse_value, positive
from ase_adaptive.jobs.structure import Changes


def add_structure_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the structure")
    group.add_argument("--format", help="ASE's name of the format, if the file's name does not show it")
    group.add_argument(
        "--magmoms",
        type=parse_value,
        metavar="X",
        help="initial moments: 2, or 2,-2,0,0, or Ni=2,1=-2 (atoms from 0); a vector is x/y/z, as in Ni=0/2/0",
    )
    group.add_argument("--pbc", metavar="TTF", help="which axes are periodic; TTF is a slab, FFF a molecule")
    group.add_argument("--vacuum", type=positive, metavar="Å", help="leave this much on both sides of each open axis")
    group.add_argument("--primitive", action="store_true", help="reduce a crystal to its primitive cell")
    group.add_argument("--symmetrise", action="store_true", help="restore the symmetry that rounded coordinates break")


def given_changes(arguments: Namespace) -> Changes:
    return Changes(**{field.name: getattr(arguments, field.name) for field in fields(Changes)})
