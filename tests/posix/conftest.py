from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest

from testkit.devices import Fleet


@pytest.fixture(scope="session")
def _shared(tmp_path_factory: pytest.TempPathFactory, fuse: None, superuser: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("shared"))) as fleet:
        fleet.founder().mount(allow_other=True)
        yield fleet


@pytest.fixture
def open_folder(_shared: Fleet, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> Iterator[Path]:
    """In an `--allow-other` mount, by a relative path, since a stranger may not pass the directories above that."""
    with _shared.watched():
        monkeypatch.chdir(_shared.devices[0].root)
        (path := Path(request.node.name)).mkdir()
        yield path
        monkeypatch.undo()
