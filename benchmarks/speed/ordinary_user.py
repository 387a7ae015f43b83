"""Runs the workloads on an ordinary user's mount and on root's, which alone may widen the kernel's read-ahead."""

import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.speed.report import Row, Table
from benchmarks.speed.steps import replicate, timed
from benchmarks.speed.workloads import Workloads, forget_pages
from testkit.devices import Device, wait_until_connected
from testkit.users import User, UsersDevice, furnish

AS_USER, AS_ROOT = "Ordinary user", "Root"
TARGET = 1.2


def measure(bench: Bench) -> Iterator[Table]:
    """The two are voters of one volume, with a third."""
    bench.directory.chmod(0o755)
    furnish(bench.directory)
    workloads = Workloads(bench)
    samples = {step.label: defaultdict(list) for step in workloads.steps}
    with bench.fleet() as fleet:
        fleet.directory.chmod(0o755)
        roots, _ = fleet.mounted("bob", "cat")
        fleet.devices.append(users := UsersDevice(fleet.directory / "ann", os.getpid()))
        users.join_and_mount(roots.client.invite())
        wait_until_connected(*fleet.devices)
        for _ in range(bench.rounds):
            for name, device, user in ((AS_USER, users, users.user), (AS_ROOT, roots, User(0, 0))):
                for label, took_s in zip(samples, _times_as(user, workloads, device), strict=True):
                    samples[label][name].append(took_s)
                replicate(device, *fleet.devices)
                workloads.renew()
    rows = [Row(label, dict(each)).ratio_under(TARGET, AS_ROOT, AS_USER) for label, each in samples.items()]
    yield Table("By who mounts, s", rows)


def _times_as(user: User, workloads: Workloads, device: Device) -> list[float]:
    """FUSE admits only a process that has no other id than its user's, so a child does the work."""
    context = get_context("fork")
    results, sender = context.Pipe(duplex=False)
    (child := context.Process(target=_work, args=(user, workloads, device, sender))).start()
    child.join()
    assert child.exitcode == 0, f"the workloads failed on {device.name}"
    return results.recv()


def _work(user: User, workloads: Workloads, device: Device, results: Connection) -> None:
    os.setgroups([])
    os.setgid(user.gid)
    os.setuid(user.uid)
    os.chdir(device.home)
    os.environ["HOME"] = str(device.home)
    place, times_s = Path(tempfile.mkdtemp(dir=device.root)), []
    for step in workloads.steps:
        if step.is_cold:
            forget_pages(place)
        times_s.append(timed(step.run, place))
    shutil.rmtree(place)
    results.send(times_s)
