"""The library from trio code."""

import os
import signal

import pytest
import trio

import oceanfs
from oceanfs import always
from testkit.devices import PATIENCE_S, wait_for


def descriptors(pid):
    return len([name for name in os.listdir(f"/proc/{pid}/fd") if os.path.exists(f"/proc/{pid}/fd/{name}")])


async def test_it_reads_writes_and_watches(scene):
    volume, data = oceanfs.open_async(scene.ann.state), os.urandom(3 << 20)
    watch = await volume.watch(scene.top)
    outcome = await volume.commit(always().write(scene / "f", data))
    assert (await volume.read(scene / "f", at=outcome.version)).data == data
    assert (await volume.list(scene.top)).entries == (await volume.stat(scene / "f"),)
    assert (await anext(aiter(watch))).version == outcome.version
    with pytest.raises(oceanfs.NotFound):
        await volume.read(scene / "none")


async def test_cancelled_watches_leave_nothing_in_the_daemon_and_miss_nothing(scene):
    volume, pid = oceanfs.open_async(scene.ann.state), scene.ann.pid()
    watches, idle = [await volume.watch(scene.top) for _ in range(40)], descriptors(pid)
    with trio.fail_after(PATIENCE_S):
        async with trio.open_nursery() as nursery:
            for watch in watches:
                nursery.start_soon(watch.next)
            while descriptors(pid) < idle + 30:  # noqa: ASYNC110
                await trio.sleep(0.01)
            nursery.cancel_scope.cancel()
    wait_for(lambda: descriptors(pid) < idle + 10, "the daemon to let go")
    version = scene.put("f", b"")
    assert {(await watch.next()).version for watch in watches} == {version}


async def test_a_daemon_that_hangs_blocks_no_task_and_a_crowd_is_served_once_it_is_back(scene):
    volume, pid, found = oceanfs.open_async(scene.cat.state), scene.cat.pid(), []

    async def ask():
        found.append(await volume.stat(""))

    async with trio.open_nursery() as nursery:
        os.kill(pid, signal.SIGSTOP)
        try:
            for _ in range(200):  # more than a socket's backlog
                nursery.start_soon(ask)
            with trio.move_on_after(0.1) as limit:
                await volume.commit(always().write(scene / "f", b"never"))
        finally:
            os.kill(pid, signal.SIGCONT)
    assert (limit.cancelled_caught, len(found)) == (True, 200)
    scene.settle()
    assert scene.names() == []
