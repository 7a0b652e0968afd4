"""Downloads, from a server on the loopback address that offers tables of one element."""

import hashlib
import io
import json
import multiprocessing
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from ase_adaptive.cli.main import main
from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo import dojo, tables
from ase_adaptive.pseudo.download import LIBRARY_VARIABLE, local_file
from ase_adaptive.pseudo.library import load_pseudopotentials, table_entry
from tests.pseudo_files import write_upf


class Mirror(ThreadingHTTPServer):
    content: bytes
    requested: list[str]
    status = 200
    bytes_sent: int | None = None
    meeting: threading.Barrier | None = None


class Handler(BaseHTTPRequestHandler):
    server: Mirror

    def do_GET(self) -> None:
        self.server.requested.append(self.path)
        if self.server.meeting:
            self.server.meeting.wait(timeout=60)
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(self.server.content)))
        self.end_headers()
        self.wfile.write(self.server.content[: self.server.bytes_sent])


@pytest.fixture
def mirror(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Mirror]:
    with Mirror(("127.0.0.1", 0), Handler) as server:
        server.content, server.requested = write_upf(tmp_path / "served", ("Al", "GTH-PBE-q3")).read_bytes(), []
        table = {"Al": dojo.DojoEntry(23.0, hashlib.sha256(server.content).hexdigest())}
        monkeypatch.setattr(dojo, "entries", lambda: table)
        monkeypatch.setenv(dojo.MIRROR_VARIABLE, f"http://127.0.0.1:{server.server_port}/")
        index = {key: {"Al": tables.Entry(f, "Al", table["Al"].sha256, ecut=15)} for key, f in tables.FAMILIES.items()}
        monkeypatch.setattr(tables, "_index", lambda: index)
        monkeypatch.setenv(LIBRARY_VARIABLE, f"http://127.0.0.1:{server.server_port}/library")
        monkeypatch.setenv("ASE_ADAPTIVE_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def fetch(table: str = "pseudodojo") -> list[Path]:
    return [local_file(table_entry(table, "Al"))]


def cached_names(tmp_path: Path) -> list[str]:
    return [path.name for path in (tmp_path / "cache" / "pseudodojo-0.4.1-pbe").iterdir()]


def test_the_table_lists_72_elements() -> None:
    assert len({entry.sha256 for entry in dojo.entries().values()}) == 72
    assert (dojo.entries()["Si"].ecut, dojo.entries()["Fe"].ecut) == (18, 45)


def test_a_file_is_fetched_once_and_has_the_cutoff_of_the_table(mirror: Mirror, tmp_path: Path) -> None:
    for choice in ("pseudodojo", "PseudoDojo-0.4.1-PBE", tmp_path / "served"):
        (pseudo,) = load_pseudopotentials(["Al"], choice, "PBE")
        assert (pseudo.ecut, pseudo.ecut_source) == (23, "PseudoDojo's normal hint")
    assert mirror.requested == ["/Al/Al_std.upf"]
    assert cached_names(tmp_path) == ["Al.upf"]


@pytest.mark.parametrize(
    ("table", "functional", "file"),
    [
        ("sssp-efficiency", "PBE", "sssp.mixed.sr.pbe.v1_3_0.efficiency.upf/Al.upf"),
        ("SSSP-precision", "PBEsol", "sssp.mixed.sr.pbesol.v1_3_0.precision.upf/Al.upf"),
        ("sssp-precision", "LDA", "sssp.mixed.sr.pbe.v1_3_0.precision.upf/Al.upf"),
        ("jth", "LDA_X+LDA_C_WIGNER", "dojo.paw.sr.lda.v1_1.standard.xml/Al.xml"),
        ("jth", "RPBE", "dojo.paw.sr.pbe.v1_1.standard.xml/Al.xml"),
        ("pseudodojo-0.5", "PBE", "dojo.nc.sr.pbe.v0_5_1-fix.standard.upf/Al.upf"),
        ("pseudodojo-0.4.1-lda", "PBE", "dojo.nc.sr.lda.v0_4_1.standard.upf/Al.upf"),
        ("pseudodojo-0.4.1-pbesol", "PBE", "dojo.nc.sr.pbesol.v0_4_1.standard.upf/Al.upf"),
        ("pseudodojo-fr", "PBEsol", "dojo.nc.fr.pbesol.v0_4.standard.upf/Al.upf"),
        ("sg15", "PBE", "sg15.nc.sr.pbe.v1_2.canonical.upf/Al.upf"),
    ],
)
def test_a_name_and_a_functional_choose_the_file(mirror: Mirror, tmp_path: Path, table, functional, file) -> None:
    for _ in range(2):
        (pseudo,) = load_pseudopotentials(["Al"], table, functional)
    assert mirror.requested == [f"/library/{file}"]
    assert (tmp_path / "cache" / file).read_bytes() == mirror.content
    assert pseudo.ecut == 15, "the file is in every table here, and takes the cutoff of the one that was named"


def test_an_error_names_the_table_and_its_own_mirror(mirror: Mirror) -> None:
    mirror.status = 404
    with pytest.raises(BadInput, match=r"`ase-adaptive fetch jth`.*ASE_ADAPTIVE_LIBRARY_URL"):
        fetch("jth")


@pytest.mark.parametrize(
    ("names", "status", "count"),
    [("al", 0, 1), ("JTH", 0, 3), ("sg15 Al sssp-efficiency", 0, 3), ("jth Al Si", 2, 0), ("jth ssps", 2, 0)],
)
def test_the_command_takes_tables_and_elements(mirror: Mirror, capsys, names: str, status: int, count: int) -> None:
    assert main(["fetch", *names.split(), "--json"]) == status
    assert len(json.loads(capsys.readouterr().out).get("files", [])) == len(mirror.requested) == count


def test_a_terminal_shows_progress(mirror: Mirror, monkeypatch: pytest.MonkeyPatch) -> None:
    class Terminal(io.StringIO):
        def isatty(self) -> bool:
            return True

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    fetch()
    assert "100%" in terminal.getvalue()


def test_a_damaged_cache_is_mended(mirror: Mirror) -> None:
    (path,) = fetch()
    path.write_bytes(mirror.content[:1000])
    assert fetch()[0].read_bytes() == mirror.content


@pytest.mark.parametrize(
    ("fault", "value", "message"),
    [("bytes_sent", 5000, "could not be downloaded"), ("status", 404, "status 404"), ("content", b"other", "checksum")],
)
def test_a_failed_download_leaves_nothing(
    mirror: Mirror, tmp_path: Path, monkeypatch: pytest.MonkeyPatch, fault: str, value: object, message: str
) -> None:
    with monkeypatch.context() as faulty:
        faulty.setattr(mirror, fault, value)
        with pytest.raises(BadInput, match=message):
            fetch()
    assert cached_names(tmp_path) == []
    assert fetch()[0].read_bytes() == mirror.content


def test_offline_the_cache_serves_or_the_error_says_what_to_do(mirror: Mirror) -> None:
    (path,) = fetch()
    mirror.shutdown()
    mirror.server_close()
    assert fetch() == [path]
    path.unlink()
    with pytest.raises(BadInput, match=r"offline.*ase-adaptive fetch.*ASE_ADAPTIVE_CACHE"):
        fetch()


def test_a_cache_that_cannot_be_written(mirror: Mirror, tmp_path: Path) -> None:
    # A file in the folder's place stops even the superuser, whom permissions do not.
    (tmp_path / "cache").touch()
    with pytest.raises(BadInput, match=r"cannot be written.*ASE_ADAPTIVE_CACHE"):
        fetch()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_two_processes_share_a_cache(mirror: Mirror, tmp_path: Path) -> None:
    mirror.meeting = threading.Barrier(2)
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        (first,), (second,) = pool.map(fetch, ["pseudodojo"] * 2)
    assert first == second
    assert first.read_bytes() == mirror.content
    assert cached_names(tmp_path) == ["Al.upf"]
