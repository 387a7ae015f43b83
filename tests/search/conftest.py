import pytest

from testkit.lone_voter import found, running


@pytest.fixture
async def voter(tmp_path):
    found(tmp_path / "store")
    async with running(tmp_path / "store", tmp_path / "names.db") as voter:
        yield voter
