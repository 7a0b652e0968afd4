from collections.abc import Callable, Iterator
from functools import cache

import pytest

from ase_adaptive.runtime.threads import Team
from tests.augmented_files import write_paw_upf, write_ultrasoft


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory: pytest.TempPathFactory) -> Iterator[None]:
    """No test reads or writes the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ASE_ADAPTIVE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(params=[1, 2], ids=["1 thread", "2 threads"])
def team(request: pytest.FixtureRequest) -> Iterator[Team]:
    team = Team()
    with team.working(request.param):
        yield team


@pytest.fixture(scope="session")
def augmented_source(tmp_path_factory: pytest.TempPathFactory) -> Callable[[str], str]:
    """From a name such as "O ultrasoft" to a value for `pseudopotentials`. Each file is written once."""
    folder = tmp_path_factory.mktemp("augmented")

    @cache
    def source(name: str) -> str:
        symbol, kind = name.split()
        writer = {"ultrasoft": write_ultrasoft, "upf": write_paw_upf}.get(kind)
        return str(writer(folder / f"{symbol}.{kind}.upf", symbol)) if writer else kind

    return source
