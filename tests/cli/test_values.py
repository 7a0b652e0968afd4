from argparse import ArgumentTypeError

import pytest

from ase_adaptive.cli.keywords import HELP, NOT_OPTIONS, given_keywords
from ase_adaptive.cli.main import make_parser
from ase_adaptive.cli.values import parse_value
from ase_adaptive.parameters import DEFAULTS, normalise


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("--ecut 4e2 --xc pbesol --charge -1", {"ecut": 400, "xc": "PBEsol", "charge": -1}),
        ("--kpts 4,4,2", {"kpts": (4, 4, 2)}),
        ("--kpts 4x4x2 --gamma", {"kpts": {"size": (4, 4, 2), "gamma": True}}),
        ("--kpts spacing=0.2 --gamma", {"kpts": {"spacing": 0.2, "gamma": True}}),
        ("--kpts 3.5 --gamma", {"kpts": {"density": 3.5, "gamma": True}}),
        ("--kpts spacing=0.2", {"kpts": {"spacing": 0.2}}),
        ("--kpts size=4x4x2,gamma=false", {"kpts": {"size": (4, 4, 2), "gamma": False}}),
        ("--kpts [(0,0,0),(.5,0,0)]", {"kpts": [(0, 0, 0), (0.5, 0, 0)]}),
        ('--convergence {"energy":1e-8}', {"convergence": {"energy": 1e-8}}),
        ("--smearing mp,0.2,2", {"smearing": ("methfessel-paxton", 0.2, 2)}),
        ("--smearing none --preconditioner none", {"smearing": None, "preconditioner": "none"}),
        ("--hubbard Ni=6,O:2p=4,3=1", {"hubbard": {"Ni": 6, "O": {"2p": 4}, 3: 1}}),
        ("--pseudopotentials Si=GTH-PBE-q4,1=a/O.upf", {"pseudopotentials": {"Si": "GTH-PBE-q4", 1: "a/O.upf"}}),
        ("--pseudopotentials 2024 --txt 1,2", {"pseudopotentials": "2024", "txt": "1,2"}),
        ("--fixmagmom 0 --warm_start no --max-memory 2", {"fixmagmom": 0, "warm_start": False, "max_memory": 2}),
    ],
)
def test_options_mean_what_the_keywords_do(options, keywords):
    arguments = make_parser().parse_args(["run", "file", *options.split()])
    assert normalise(given_keywords(arguments)) == normalise(keywords)


def test_every_keyword_is_an_option_with_help():
    assert HELP.keys() == DEFAULTS.keys() - set(NOT_OPTIONS)


@pytest.mark.parametrize("text", ["[print(1)]", "(1, 2", "{[]: 1}", "Ni=1,Ni=2", "Ni=1,2", "O=1,O:2p=2", "[" * 10**4])
def test_only_literals_are_read(text):
    with pytest.raises(ArgumentTypeError):
        parse_value(text)


def test_an_expression_stays_text():
    assert parse_value("2*200") == "2*200"
