"""The cache of machine code, and what happens without it."""

import copy
import os

import numpy as np
import pytest

from ase_adaptive.errors import BadInput
from ase_adaptive.jit import can_compile

pytest.importorskip("llvmlite")
from ase_adaptive.jit import compiler
from ase_adaptive.jit.records import Record
from ase_adaptive.jit.values import Indices, Reals, Value, where


class Choice(Record):
    count: Value
    places: Indices


def scale_the_positive(code, choice: Choice, values: Reals, *, factor):
    for number in code.range(0, choice.count):
        value = values[choice.places[number]]
        values[choice.places[number]] = where(value > 0, factor * value, value)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the kernel as a new process would, and returns whether that had to compile it."""
    monkeypatch.setenv("ASE_ADAPTIVE_CACHE", str(tmp_path / "cache"))
    translate, translations = compiler._translated, []
    monkeypatch.setattr(compiler, "_translated", lambda text: translations.append(text) or translate(text))

    def run(factor=2.0):
        before, values = len(translations), np.array([1.0, 2.0, -3.0, 4.0])
        kernel = compiler._loaded.__wrapped__(scale_the_positive, values.dtype, (("factor", factor),))
        kernel(Choice.packed(count=3, places=[3, 2, 0]), values)
        assert values.tolist() == [factor, 2, -3, 4 * factor]
        return len(translations) > before

    return run


def test_machine_code_is_kept_for_each_set_of_constants(run):
    assert [run(), run(), run(3.0), run()] == [True, False, True, False]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-1] + b"\xff"])
def test_a_damaged_entry_is_replaced(run, tmp_path, damage):
    run()
    (entry,) = (tmp_path / "cache").glob("*/*")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [run(), run()] == [True, False]


def test_the_code_of_another_user_is_never_run(run, tmp_path, monkeypatch):
    run()
    (folder,), other = (tmp_path / "cache").iterdir(), os.geteuid() + 1
    folder.rename(folder.with_name(f"kernels-{other}"))
    monkeypatch.setattr(os, "geteuid", lambda: other)
    assert run()


def test_a_cache_that_cannot_be_written_costs_only_time(run, tmp_path):
    (tmp_path / "cache").write_text("a file where the folder should be")
    assert [run(), run()] == [True, True]


def test_tables_of_addresses_cannot_be_copied():
    with pytest.raises(TypeError, match="addresses"):
        copy.deepcopy(Choice.packed(count=1, places=[0]))


def test_the_switch(monkeypatch):
    monkeypatch.setenv("ASE_ADAPTIVE_COMPILE", "0")
    assert not can_compile()
    monkeypatch.setenv("ASE_ADAPTIVE_COMPILE", "no")
    with pytest.raises(BadInput, match="ASE_ADAPTIVE_COMPILE is 'no'"):
        can_compile()
