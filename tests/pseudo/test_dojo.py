"""Downloads, from a server on the loopback address that offers a table of one element."""

import hashlib
import io
import multiprocessing
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo import dojo
from ase_adaptive.pseudo.download import local_file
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
