import pytest

from tests.merge.fleet import Fleet


@pytest.fixture
def pair():
    """Makes two devices that both show these files. `a.fleet.settle()` commits a's work and then b's."""

    def make(files=None):
        fleet = Fleet(2)
        for path, data in (files or {}).items():
            fleet.devices[0].put(path, data)
        fleet.settle()
        return fleet.devices

    return make


@pytest.fixture(params=["a first", "b first"])
def either_order(request):
    """Commits the work of two devices in one order or the other, and returns what they then show."""

    def settle(a, b):
        a.fleet.settle(*((a, b) if request.param == "a first" else (b, a)))
        return a.shown()

    return settle
