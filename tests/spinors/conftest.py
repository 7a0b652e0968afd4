import pytest

from tests.spinor_systems import relativistic_files


@pytest.fixture(scope="package")
def relativistic(tmp_path_factory: pytest.TempPathFactory) -> dict[str, str]:
    return relativistic_files(tmp_path_factory.mktemp("relativistic"))
