"""A read of an offloaded block while the archive is slow, and the peer that is connected lacks the block."""

from types import SimpleNamespace

import pytest
import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.transfer.fetcher import Fetcher, Unavailable


class BusyArchive:
    is_open = True

    def __init__(self, busy_s):
        self.until_s = trio.current_time() + busy_s

    async def supply(self, missing):
        await trio.sleep_until(self.until_s)
        return True


class WithPeerThatLacksIt(Fetcher):
    def __init__(self, archive):
        super().__init__(None, None, SimpleNamespace(by_id={"bob": None}), None, archive, None, None)

    async def _fetch_from_peers(self, missing):
        raise Unavailable


async def test_the_archive_has_all_of_the_timeout_and_no_more(autojump_clock):
    missing = MissingBlock(bytes(32))
    await WithPeerThatLacksIt(BusyArchive(25)).fetch_missing(missing)
    assert trio.current_time() == 25
    with pytest.raises(Unavailable):
        await WithPeerThatLacksIt(BusyArchive(35)).fetch_missing(missing)
