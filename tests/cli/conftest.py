import json

import pytest
from ase import Atoms
from ase.build import bulk

from ase_adaptive.cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bulk("Si", cubic=True).write("si.cif")
    Atoms("H2", [(0, 0, 0), (0, 0, 0.9)]).write("h2.xyz", format="xyz")


@pytest.fixture
def command(capsys):
    def run(line, code=0):
        words = line.split()
        status = main([*words, "--json", *(["--threads", "1"] if words[0] != "fetch" else [])])
        result = json.loads(capsys.readouterr().out)
        assert status == code, result["message"]
        return result

    return run
