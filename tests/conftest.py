"""Fixtures for end-to-end tests.

fleet          makes devices for one test alone, which may stop, kill or reconfigure them
solo, folder   a mounted device that tests share, and a new directory in its mount
pair           two mounted voters that tests share, and a new directory as each of them shows it
internet       makes routers and machines, in network namespaces that lead nowhere else
"""

import os
import signal
from collections.abc import Iterator
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest

from oceanfs.mount.preflight import CannotMount, check_fuse
from testkit.devices import Device, Fleet, Pair, run, settle
from testkit.routers import Internet
from tests.isolation import enter_private_namespaces

_folder_names = (f"test-{number}" for number in count())


def pytest_configure(config: pytest.Config) -> None:
    # A script that starts a job in the background has it ignore these two, and so would every program under test.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGQUIT, signal.SIG_DFL)
    if hasattr(config, "workerinput"):
        enter_private_namespaces()


@pytest.fixture(scope="session", autouse=True)
def _unlike_daemons() -> None:
    """Daemons must agree though each orders its sets differently, so they do not share the tests' hash seed."""
    os.environ.pop("PYTHONHASHSEED", None)


def unavailable(reason: str) -> None:
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(f"CI may not skip this test. {reason}", pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def fuse() -> None:
    try:
        check_fuse(allow_other=False)
    except CannotMount as error:
        unavailable(str(error))


@pytest.fixture(scope="session")
def superuser() -> None:
    if os.geteuid() != 0:
        unavailable("This needs root.")


@pytest.fixture(scope="session")
def namespaces(superuser: None) -> None:
    if run("unshare", "--mount", "--net", "true", code=None).returncode:
        unavailable("This needs private mount and network namespaces.")


@pytest.fixture
def internet(namespaces: None) -> Iterator[Internet]:
    with closing(Internet()) as made:
        yield made


@pytest.fixture
def small_disk(tmp_path: Path, namespaces: None) -> Iterator[Path]:
    """Of 24 MiB."""
    (path := tmp_path / "small-disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=24m", "none", path)
    yield path
    run("umount", "--lazy", path)


@pytest.fixture
def cramped(small_disk: Path, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(small_disk)) as fleet, fleet.watched():
        yield fleet


@pytest.fixture
def fleet(tmp_path: Path, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path / "devices")) as fleet, fleet.watched():
        yield fleet


@pytest.fixture(scope="session")
def _solo_fleet(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("solo"))) as fleet:
        fleet.mounted("solo")
        yield fleet


@pytest.fixture
def solo(_solo_fleet: Fleet) -> Iterator[Device]:
    with _solo_fleet.watched():
        yield _solo_fleet.devices[0]
        _solo_fleet.devices[0].sync()


@pytest.fixture
def folder(solo: Device) -> Path:
    (path := solo.root / next(_folder_names)).mkdir()
    return path


@pytest.fixture(scope="session")
def _pair_fleet(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("pair"))) as fleet:
        fleet.mounted("ann", "bob")
        yield fleet


@pytest.fixture
def pair(_pair_fleet: Fleet) -> Iterator[Pair]:
    """A test may take either offline, or have it ignore paths. That is undone afterwards."""
    (ann, bob), name = _pair_fleet.devices, next(_folder_names)
    with _pair_fleet.watched():
        (ann.root / name).mkdir()
        settle(ann, bob)
        yield Pair(ann, bob, ann.root / name, bob.root / name)
        for device in (ann, bob):
            device.go_online()
            device.configure("ignore")
        settle(ann, bob)
