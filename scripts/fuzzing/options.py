"""Mutated command lines, as dry runs. They reach the readers of all keywords too."""

import contextlib
import io
import json
import random
import warnings
from pathlib import Path

from ase.build import bulk

from ase_adaptive.cli.console import Status
from ase_adaptive.cli.main import main
from scripts.fuzzing.mutation import mutate, mutate_value

OPTIONS = {
    "--xc": ["PBEsol", "lda", "GGA_X_B88+GGA_C_LYP"],
    "--pseudopotentials": ["gth", "Al=GTH-PBE-q3,P=gth", '{"0": "GTH-PADE-q3", "P": "gth"}'],
    "--ecut": ["300", "2.5e2"],
    "--ecut-smoothing": ["20"],
    "--kpts": [
        "2x2x2",
        "3,2,1",
        "1.5",
        "spacing=0.4",
        '{"size": [2, 2, 2], "gamma": true}',
        '{"density": 2, "even": false}',
    ],
    "--kpts ": ["[[0, 0, 0], [0.5, 0, 0]]", '{"path": "GXL", "npoints": 9}'],
    "--smearing": ["cold,0.2", "mp,0.2,2", "none", '["fermi-dirac", 0.05]'],
    "--nbands": ["12"],
    "--charge": ["0.5", "-2"],
    "--spinpol": ["true"],
    "--fixmagmom": ["2", "true"],
    "--magmoms": ["1", "1,-1", "Al=1,1=0.5", "[1, 0]"],
    "--electrostatics": ["periodic"],
    "--hubbard": ["P:3p=4", '{"Al": {"3p": 1.0}, "1": {"3s": 2}}'],
    "--symmetry": ["off"],
    "--gpts": ["30x30x30", "[32, 32, 30]"],
    "--damping": ["0.8", "paper"],
    "--anderson": ["5"],
    "--convergence": ["energy=1e-8,forces=1e-4", '{"stress": 1e-5}'],
    "--maxiter": ["50"],
    "--max-memory": ["2"],
    "--threads": ["2"],
    "--pbc": ["TTF", "FFF"],
    "--vacuum": ["4"],
}


def seed_file(folder: Path) -> Path:
    bulk("AlP", "zincblende", 5.5).write(folder / "AlP.extxyz")
    return folder / "AlP.extxyz"


def is_read(structure: Path, rng: random.Random, path: Path) -> bool:
    options = {name: rng.choice(OPTIONS[name]) for name in rng.sample(list(OPTIONS), rng.choice((1, 2, 4)))}
    name, text = rng.choice(list(options.items()))
    as_json = text[0] in "[{" and rng.random() < 0.7
    options[name] = (
        json.dumps(mutate_value(json.loads(text), rng)) if as_json else mutate(text.encode(), rng).decode("latin-1")
    )
    words = ["run", str(structure), "--dry-run", "--json", *(f"{n.strip()}={text}" for n, text in options.items())]
    path.write_text(json.dumps(words))
    with (
        contextlib.redirect_stdout(io.StringIO()) as output,
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="always", category=UserWarning),
    ):
        status = Status(main(words))
    assert status in (Status.OK, Status.BAD_INPUT) and json.loads(output.getvalue())["status"] == status.name.lower()
    return status is Status.OK
