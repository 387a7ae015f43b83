from contextlib import closing

import pytest

from tests.archive.stand_in import StandIn


@pytest.fixture
def store():
    with closing(StandIn()) as store:
        yield store
