"""History gives way while a long command reads the volume. One device, whose disk is a number."""

import os
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
import trio

from oceanfs.api.files import ExportTree
from oceanfs.blocks.space import Space
from oceanfs.commands.files import exporting
from oceanfs.commands.upkeep import fsck
from testkit.lone_voter import context_of, found, running

MIB = 1 << 20


@pytest.fixture
async def solo(tmp_path, monkeypatch):
    """Has four versions of a file of 1 MiB, and room for no more."""
    found(tmp_path / "store")
    async with running(tmp_path / "store") as solo:
        solo.saves = {}
        for _ in range(4):
            solo.put("file", data := os.urandom(MIB))
            await solo.commit()
            solo.saves[solo.ledger.tip.number] = data
        solo.store.space.low_bytes, disk_bytes = 0, solo.store.catalog.stored_bytes() + MIB // 2
        monkeypatch.setattr(Space, "pack_bytes", MIB)
        monkeypatch.setattr(Space, "spare_bytes", property(lambda _: disk_bytes - solo.store.catalog.stored_bytes()))
        async with trio.open_nursery() as tasks:
            tasks.start_soon(solo.device.shedder.run)
            yield solo
            tasks.cancel_scope.cancel()


async def test_an_export_keeps_only_the_version_that_it_reads(solo, tmp_path, monkeypatch):
    oldest, has_begun, may_go_on = min(solo.saves), threading.Event(), threading.Event()
    prepare = exporting._prepare_destination

    def slow(*arguments):
        has_begun.set()
        may_go_on.wait()
        return prepare(*arguments)

    monkeypatch.setattr(exporting, "_prepare_destination", slow)
    context = replace(context_of(solo.device), state=SimpleNamespace(require_outside=lambda path: None))
    request = ExportTree(path="file", destination=str(tmp_path / "out"), when=str(oldest))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(exporting.export_tree, context, request)
        try:
            await trio.to_thread.run_sync(has_begun.wait, 60)
            assert await solo.workspace.ask_for_room(2 * MIB)
            assert not solo.ledger.retained.is_kept(oldest)
        finally:
            may_go_on.set()
    assert (tmp_path / "out").read_bytes() == solo.saves[oldest]


async def test_fsck_lets_room_be_made_and_then_looks_again(solo, monkeypatch):
    has_begun, examine, reports = trio.Event(), fsck._examine, []

    async def slow_at_first(*arguments):
        if not has_begun.is_set():
            has_begun.set()
            await trio.sleep_forever()
        return await examine(*arguments)

    async def check():
        reports.append(await fsck.fsck(solo.device, repair=False))

    monkeypatch.setattr(fsck, "_examine", slow_at_first)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(check)
        await has_begun.wait()
        assert await solo.workspace.ask_for_room(2 * MIB)
    assert (reports[0].lost, reports[0].versions, reports[0].faults) == (set(), [], [])
