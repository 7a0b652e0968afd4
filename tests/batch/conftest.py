import pytest

from ase_adaptive import run_batch
from tests.batches import CHEAP, Inline


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def batch():
    def run(structures, task="run", **keywords):
        executor = Inline()
        summary = run_batch(structures, "results.db", task, executor, **CHEAP | {"quiet": True} | keywords)
        summary.orders = executor.orders
        return summary

    return run
