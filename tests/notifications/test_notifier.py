"""When a notification is due, and that it comes once. One device, on a virtual clock."""

import time
from contextlib import asynccontextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest
import trio

from oceanfs.history.policy import DAY_S
from oceanfs.notifications.notices import NoticeOrigin
from oceanfs.notifications.notifier import CHECK_S, RETRY_S
from testkit.lone_voter import found, running
from testkit.simulation.machines import simulated

EXPOSED, DELETED = "Your work has been on one disk for a day", "Many files were deleted or rewritten"


class NotingDesktop:
    def __init__(self):
        self.is_there, self.shown = True, []

    async def show(self, notice):
        self.shown += [notice.summary] * self.is_there
        self.last_body = notice.body
        return self.is_there


@pytest.fixture
async def desktop(tmp_path):
    with simulated([]):
        found(tmp_path / "store", time.time_ns())
        yield NotingDesktop()


@asynccontextmanager
async def started(tmp_path, desktop):
    async with running(tmp_path / "store") as solo, trio.open_nursery() as nursery:
        (notifier := solo.device.notifier).configure(desktop)
        nursery.start_soon(notifier.watch_changes)
        nursery.start_soon(notifier.watch_copies)
        yield solo
        nursery.cancel_scope.cancel()


async def write(solo, count, data):
    for number in range(count):
        solo.put(f"file-{number}", data)
    await solo.commit()
    await solo.device.changed.until(lambda: solo.device.replicator.is_complete)
    await solo.device.loss_watcher.catch_up()


async def test_a_shared_directory_is_named_and_is_not_exposed_while_its_parent_has_a_copy(
    tmp_path, desktop, autojump_clock
):
    origin = NoticeOrigin("project", lambda text: text.replace("oceanfs-ctl", "aimed"), is_covered=True)
    async with started(tmp_path, desktop) as solo:
        solo.device.notifier.configure(desktop, lambda: origin)
        await write(solo, 1, b"work")
        await trio.sleep(DAY_S + 2 * CHECK_S)
        assert desktop.shown == []
        origin = replace(origin, is_covered=False)
        await trio.sleep(DAY_S + 3 * CHECK_S)
    assert desktop.shown == [EXPOSED]
    assert desktop.last_body.startswith("In the shared directory 'project': ") and "`aimed invite`" in desktop.last_body


async def test_a_day_on_one_disk_is_counted_across_restarts_and_told_once(tmp_path, desktop, autojump_clock):
    async with started(tmp_path, desktop) as solo:
        await trio.sleep(2 * DAY_S)  # An empty volume has no work.
        await write(solo, 1, b"work")
        await trio.sleep(DAY_S / 2)
    async with started(tmp_path, desktop):
        await trio.sleep(DAY_S / 2 - CHECK_S)
        assert desktop.shown == []
        await trio.sleep(4 * CHECK_S)
        assert desktop.shown == [EXPOSED]
    async with started(tmp_path, desktop) as solo:
        await write(solo, 1, b"more")
        await trio.sleep(2 * DAY_S)
    assert desktop.shown == [EXPOSED]


async def test_steady_work_that_is_always_copied_a_little_later_is_no_news_until_the_copying_stops(
    tmp_path, desktop, autojump_clock
):
    async with started(tmp_path, desktop) as solo:
        copied = 0

        async def take(version):
            return SimpleNamespace(is_on_two_disks=version <= copied)

        solo.device.census.take = take
        for quarter in range(8):
            copied = solo.ledger.tip.number
            await write(solo, 1, b"%d" % quarter)
            await trio.sleep(DAY_S / 4)
        assert desktop.shown == []
        await trio.sleep(DAY_S)
    assert desktop.shown == [EXPOSED]


async def test_what_no_desktop_took_is_shown_after_a_login_and_not_again_after_a_restart(
    tmp_path, desktop, autojump_clock
):
    desktop.is_there = False
    async with started(tmp_path, desktop) as solo:
        await write(solo, 20, b"old")
        await write(solo, 20, b"new")
        await trio.sleep(3 * RETRY_S)
        desktop.is_there = True
        await trio.sleep(3 * RETRY_S)
        assert desktop.shown == [DELETED]
    async with started(tmp_path, desktop):
        await trio.sleep(3 * RETRY_S)
    assert desktop.shown == [DELETED]
