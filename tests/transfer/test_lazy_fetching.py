"""The fetcher and the block server, joined to peers that the test plays."""

import math
import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast

import pytest
import trio
from trio.testing import MockClock, wait_all_tasks_blocked

from oceanfs.blocks.names import Bguid, MissingBlock, name_in
from oceanfs.blocks.sealing import seal
from oceanfs.blocks.store import Store
from oceanfs.net.messages import Blocks, WantBlocks
from oceanfs.runtime.foreground import Foreground
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.block_server import BlockServer
from oceanfs.transfer.fetcher import MAX_TIMEOUTS, URGENT_PATIENCE_S, Fetcher, Unavailable


class OnePeer:
    """Stands for the peer and for the set of them."""

    def __init__(self) -> None:
        self.wants: list[WantBlocks] = []
        self.is_parent, self.tip = False, 0
        self.post, self.by_id, self.routes = self.wants.append, {b"": self}, {b"": b""}
        self.held, self.alone_since_s, self.changed = 0, 0, Signal()
        self.channel = SimpleNamespace(last_bulk_s=-math.inf, stream=SimpleNamespace(last_heard_s=0, held_back_s=0))

    def all(self) -> list["OnePeer"]:
        return [self]


@pytest.fixture
def store(tmp_path: Path) -> Iterator[Store]:
    with closing(Store(tmp_path / "store")) as store:
        yield store


def blocks(count: int) -> dict[Bguid, bytes]:
    return {
        name_in(each.ref): each.stored for each in (seal(bytes(32), os.urandom(64 << 10), ()) for _ in range(count))
    }


def fetcher_and_peer(store: Store) -> tuple[Fetcher, Any]:
    peer: Any = OnePeer()
    ledger, backfill = cast(Any, SimpleNamespace(roster=SimpleNamespace(members=()))), cast(Any, None)
    return Fetcher(store, ledger, peer, backfill, SimpleNamespace(is_open=False), None, None), peer


async def test_a_read_waits_for_its_block_and_not_for_the_whole_read_ahead(
    store: Store, autojump_clock: MockClock
) -> None:
    (fetcher, peer), ahead = fetcher_and_peer(store), blocks(2)
    fetcher.prefetch(names := list(ahead))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(fetcher.fetch_missing, MissingBlock(names[0]))
        await wait_all_tasks_blocked()
        fetcher.receive(peer, Blocks(0, (ahead[names[0]],), is_last=False))
    assert trio.current_time() == 0


@pytest.mark.parametrize(("flows_for_s", "timeouts"), [(0, 1), (100, 4), (math.inf, MAX_TIMEOUTS)])
async def test_a_read_outlasts_its_timeout_while_data_is_coming_but_not_for_ever(
    store: Store, autojump_clock: MockClock, flows_for_s: float, timeouts: int
) -> None:
    (fetcher, peer), (name,) = fetcher_and_peer(store), blocks(1)

    async def trickle() -> None:
        while trio.current_time() < flows_for_s:
            peer.channel.last_bulk_s = trio.current_time()
            await trio.sleep(1)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(trickle)
        with pytest.raises(Unavailable):
            await fetcher.fetch_missing(MissingBlock(name))
        nursery.cancel_scope.cancel()
    assert (trio.current_time(), len(peer.wants)) == (timeouts * fetcher.timeout_s, 1)


async def test_a_block_evicted_before_its_reader_wakes_is_asked_for_again(store: Store) -> None:
    (fetcher, peer), ((name, stored),) = fetcher_and_peer(store), blocks(1).items()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(fetcher.fetch_missing, MissingBlock(name))
        await wait_all_tasks_blocked()
        fetcher.receive(peer, Blocks(0, (stored,), is_last=True))
        store.catalog.forget_block(name)
        await wait_all_tasks_blocked()
        fetcher.receive(peer, Blocks(peer.wants[1].request, (stored,), is_last=True))
    assert store.has(name)


async def test_on_a_slow_link_an_urgent_request_overtakes_bulk_transfer(
    store: Store, autojump_clock: MockClock
) -> None:
    names, sent = list(held := blocks(20)), list[int]()
    for name, stored in held.items():
        store.add_block(name, stored)

    async def send(answer: Blocks) -> None:
        await trio.sleep(len(answer.blocks))
        sent.extend([answer.request] * len(answer.blocks))

    server = BlockServer(store, cast(Any, SimpleNamespace(send=send)), Foreground(), relay=None, recall=None)
    server.take(WantBlocks(0, tuple(names[:17]), urgent=False))
    with trio.move_on_after(60):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(server.run)
            await trio.sleep(1.5)
            server.take(WantBlocks(1, tuple(names[17:]), urgent=True))
    assert sent == [0] * 2 + [1] * 3 + [0] * 15


async def test_a_peer_that_withholds_does_not_keep_one_that_has_the_block_by_now_from_being_asked_again(
    store: Store, autojump_clock: MockClock
) -> None:
    (fetcher, honest), silent, ((name, stored),) = fetcher_and_peer(store), OnePeer(), blocks(1).items()
    honest.is_parent, honest.all = True, lambda: [honest, silent]
    async with trio.open_nursery() as nursery:
        nursery.start_soon(fetcher.fetch_missing, MissingBlock(name))
        for asked, answer in enumerate(((), (stored,))):
            await trio.sleep(0.1 + asked * 2 * URGENT_PATIENCE_S)
            fetcher.receive(honest, Blocks(honest.wants[asked].request, answer, is_last=True))
    assert store.has(name)
    assert len(silent.wants) == 1
