"""What a daemon does, and keeps, while nothing happens."""

import os
import shutil
import time
from contextlib import closing
from pathlib import Path

import pytest
import trio
import trio.testing

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.space import Space
from oceanfs.blocks.store import Store
from oceanfs.device import SYNC_INTERVAL_S
from oceanfs.peers.network_changes import ClockReading, NetworkChanges
from oceanfs.runtime.ticks import next_tick_s
from oceanfsd import allocation, watchdog
from testkit.devices import Fleet, settle, wait_for
from testkit.lone_voter import LoneVoter, found
from testkit.watching import helper_of


class Wakings(trio.abc.Instrument):
    def __init__(self) -> None:
        self.times_s: set[float] = set()

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self.times_s.add(trio.current_time())


async def test_an_idle_device_seldom_wakes_and_still_syncs_a_write_in_time(tmp_path, monkeypatch, autojump_clock):
    monkeypatch.setattr(Space, "_free_bytes", lambda _: 1 << 50)
    found(tmp_path)
    with closing(Store(tmp_path)) as store:
        monkeypatch.setattr(type(store.sync_speed), "expects_quick", lambda *_: True)  # The clock waits for no thread.
        device = LoneVoter(store).device
        async with trio.open_nursery() as nursery:
            nursery.start_soon(device.run)
            await trio.sleep(100)
            trio.lowlevel.add_instrument(wakings := Wakings())
            await trio.sleep(300)
            trio.lowlevel.remove_instrument(wakings)
            device.workspace.node_store.keyed_store.write(b"a block")
            assert not store.is_durable
            await trio.sleep(SYNC_INTERVAL_S + 0.01)
            assert store.is_durable
            nursery.cancel_scope.cancel()
    assert len(wakings.times_s) < 150


@pytest.mark.parametrize(("free_bytes", "safe_s"), [(1 << 30, 0), (1 << 50, 30)])
def test_free_space_is_looked_at_seldom_only_while_there_is_plenty(tmp_path, monkeypatch, free_bytes, safe_s):
    monkeypatch.setattr(Space, "_free_bytes", lambda _: 1 << 50)
    space = Space(tmp_path)
    monkeypatch.setattr(Space, "_free_bytes", lambda _: free_bytes)
    assert space.safe_for_s == safe_s


@pytest.mark.parametrize("period_s", [0.1, 0.3, 5])
async def test_ticks_come_once_in_each_period(period_s, autojump_clock):
    await trio.sleep(period_s / 3)
    for number in range(1, 200):
        await trio.sleep_until(next_tick_s(period_s))
        assert trio.current_time() == pytest.approx(number * period_s)


async def test_a_wake_is_noticed_as_soon_as_the_kernel_tells_of_it(monkeypatch, mock_clock):
    (reading, writing), changes, clocks = os.pipe(), NetworkChanges(), [ClockReading(0, 0, 0)]
    alarms = iter([reading, os.eventfd(0)])
    monkeypatch.setattr("oceanfs.peers.network_changes.clock_change_timer", lambda: next(alarms))
    monkeypatch.setattr(ClockReading, "now", lambda: clocks[-1])
    async with trio.open_nursery() as nursery:
        nursery.start_soon(changes.watch)
        await trio.testing.wait_all_tasks_blocked()
        clocks.append(ClockReading(0, 60, 60))
        os.close(writing)
        await changes.changed.until(lambda: changes.count)  # on a clock that stands still
        nursery.cancel_scope.cancel()


async def test_spare_caches_are_emptied_once_work_is_over(monkeypatch, autojump_clock):
    spare, needed, resident = Cache(10, is_spare=True), Cache(10), [0]
    monkeypatch.setattr(allocation, "_resident_bytes", lambda: resident[-1])
    monkeypatch.setattr(time, "process_time", lambda: min(trio.current_time(), 100))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(allocation.release_when_idle)
        await trio.sleep(1)
        for cache in (spare, needed):
            cache.put("key", "value", 1)
        resident.append(100 << 20)
        await trio.sleep(99)
        assert spare.get("key") == "value"
        await trio.sleep(3 * allocation.QUIET_S)
        assert (spare.get("key"), needed.get("key")) == (None, "value")
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize("change", ["deleted", "moved", "parent moved", "written"])
def test_the_watchdog_hears_of_a_change_without_polling(tmp_path, monkeypatch, change):
    monkeypatch.setattr(watchdog, "QUIET_INTERVAL_S", 3600)
    (state := tmp_path / "parent/state").mkdir(parents=True)
    (file := state / "file").touch()
    with closing(watchdog.PathChanges(state)) as changes:
        {
            "deleted": file.unlink,
            "moved": lambda: state.rename(tmp_path / "other"),
            "parent moved": lambda: state.parent.rename(tmp_path / "other"),
            "written": lambda: file.write_text("more"),
        }[change]()
        assert changes.wait()


def test_the_replay_helper_ends_while_nobody_watches_and_comes_back(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    (ann.root / "before").write_text("text")
    settle(ann, bob)
    with (bob.root / "before").open() as file:
        wait_for(lambda: helper_of(bob.pid()) is None, "the helper to end")
        (ann.root / "before").rename(ann.root / "after")
        wait_for(lambda: (bob.root / "after").exists() and helper_of(bob.pid()), "another helper")
        assert file.read() == "text"


def test_a_crash_in_the_middle_of_an_upgrade_is_followed_by_a_restart(fleet: Fleet, tmp_path: Path) -> None:
    (library := tmp_path / "library").mkdir()
    ann, tried = fleet.device("ann").init(), tmp_path / "tried"
    ann.ctl("start", env=ann.environment | {"PYTHONPATH": str(library)})
    (library / "oceanfsd").mkdir()
    (library / "oceanfsd/__init__.py").write_text(f"open({str(tried)!r}, 'w').close()\nraise ImportError")
    ann.crash()
    wait_for(tried.exists, "the supervisor to meet the half-installed package")
    shutil.rmtree((library / "oceanfsd").rename(tmp_path / "removed"), ignore_errors=True)
    wait_for(ann.pid, "the restart")
