"""Fixtures for the tests of WebDAV.

dav    a client of ann's server, in the directory of the test's `pair`
share  makes a link to a path in that directory, and returns it with a client that has no password
"""

from collections.abc import Iterator

import pytest

from oceanfs.api.webdav import CreateLink, StopWebdav, WebdavAccess
from testkit.devices import Fleet, Pair
from testkit.webdav import DavClient, serve


@pytest.fixture(scope="module")
def access(_pair_fleet: Fleet) -> Iterator[WebdavAccess]:
    yield serve(ann := _pair_fleet.devices[0])
    ann.client.call(StopWebdav())


@pytest.fixture
def dav(access: WebdavAccess, pair: Pair) -> DavClient:
    return DavClient.of(access).below(pair.here.name)


@pytest.fixture
def share(access: WebdavAccess, pair: Pair):
    def linked(path: str, duration_s: float = 3600):
        link = pair.ann.client.call(CreateLink(f"{pair.here.name}/{path}", duration_s))
        return link, DavClient(link.url)

    return linked
