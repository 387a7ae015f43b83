"""duo      ann, and a lazy writer bob, both mounted, and a new directory as each shows it
page     ann's
browser  which fails its test for any error in its console

A worker starts the two devices and Chromium once, whichever files it is given.
"""

from contextlib import closing
from itertools import count

import pytest

from testkit.devices import Fleet, Pair, settle
from tests.conftest import unavailable
from tests.ui.browser import Browser, is_installed
from tests.ui.pages import Page

_names = (f"test-{number}" for number in count())


@pytest.fixture(scope="session")
def _duo_fleet(tmp_path_factory, fuse):
    with closing(Fleet(tmp_path_factory.mktemp("duo"))) as fleet:
        fleet.lazy(fleet.founder().mount(), "bob", "64M")
        yield fleet


@pytest.fixture
def duo(_duo_fleet):
    (ann, bob), name = _duo_fleet.devices, next(_names)
    with _duo_fleet.watched():
        (ann.root / name).mkdir()
        settle(ann, bob)
        yield Pair(ann, bob, ann.root / name, bob.root / name)
        bob.go_online()
    assert not any(log.read_text() for log in _duo_fleet.directory.glob("*/state/ui.log"))


@pytest.fixture
def page(duo):
    return Page.of(duo.ann)


@pytest.fixture(scope="session")
def _browser(tmp_path_factory):
    if not is_installed():
        unavailable("This needs the packages chromium and chromium-driver.")
    with closing(Browser(tmp_path_factory.mktemp("browser"))) as browser:
        yield browser


@pytest.fixture
def browser(_browser):
    yield _browser
    _browser.reset()
    assert _browser.errors() == []
