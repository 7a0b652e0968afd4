from collections.abc import Iterator

import pytest

from ase_adaptive.runtime.threads import Team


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
