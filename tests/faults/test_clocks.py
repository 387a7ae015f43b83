"""Clocks that are years wrong, or jump."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from testkit.devices import ANY_PORT, Device, Fleet, run, settle, wait_for, wait_until_connected
from tests.trees import texts

YEAR_S = 365 * 86_400


def set_clock(device: Device, years: int) -> None:
    (draft := device.home / "skew.new").write_text(str(years * YEAR_S))
    draft.replace(device.home / "skew")


def skewed(device: Device, program: str, *arguments: str) -> list:
    script = Path(__file__).with_name("skewed.py")
    return [sys.executable, "-P", script, device.home / "skew", program, "--state", device.state, *arguments]


@pytest.fixture
def start_skewed(fleet: Fleet) -> Iterator[Callable[[Device], Device]]:
    daemons = []

    def start(device: Device) -> Device:
        with (device.state / "daemon.log").open("ab") as log:
            daemons.append(subprocess.Popen(skewed(device, "oceanfsd"), stdout=log, stderr=log))
        wait_for(device.client.is_running, f"{device} to start")
        return device.mount()

    yield start
    for daemon in daemons:
        daemon.terminate()
        daemon.wait()


def write(device: Device, name: str, *others: Device) -> str:
    """Returns a time just after it has committed."""
    (device.root / name).write_text(name)
    settle(device, *others)
    return datetime.now(UTC).isoformat()


def ages(device: Device) -> list[timedelta]:
    return [datetime.now(UTC) - datetime.fromisoformat(entry.time) for entry in device.client.log()]


def test_one_wrong_and_jumping_clock_among_three_dates_no_version(fleet: Fleet, start_skewed) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    moments = {}
    bob.stop()
    set_clock(bob, 10)
    wait_until_connected(ann, start_skewed(bob), cat)
    for years in (10, -10, -80, 200):
        set_clock(bob, years)
        write(bob, f"bob{years}", ann, cat)
        write(ann, f"ann{years}", bob, cat)
        moments[next(cat.client.log()).time] = texts(ann.root)
    assert texts(bob.root) == texts(cat.root) == texts(ann.root)
    assert len(texts(ann.root)) == 8
    assert all(timedelta(0) <= age < timedelta(hours=1) for age in ages(cat))
    assert all(texts(cat.root / f".snapshots/@{moment}") == then for moment, then in moments.items())
    assert bob.client.fsck().clean


def test_a_time_from_the_log_names_its_version_though_older_work_commits_later(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    bob.go_offline()
    (bob.root / "written-first").write_text("apart")
    wait_for(lambda: bob.status().last_update, "bob to publish")
    write(ann, "committed-first", cat)
    moment = next(cat.client.log()).time
    bob.go_online()
    settle(bob, ann, cat)
    assert set(texts(cat.root)) == {"written-first", "committed-first"}
    assert set(texts(cat.root / f".snapshots/@{moment}")) == {"committed-first"}


def test_a_volume_founded_with_a_clock_years_ahead_has_true_times_once_it_is_set(fleet: Fleet, start_skewed) -> None:
    ann = fleet.device("ann")
    set_clock(ann, 10)
    run(*skewed(ann, "oceanfs-ctl", "init", "--name", "ann", "--listen", ANY_PORT))
    write(start_skewed(ann), "in-the-future")
    bob = fleet.invited(ann, "bob").mount()
    set_clock(ann, 0)
    first = write(ann, "first", bob)
    write(bob, "second", ann)
    assert all(timedelta(0) <= age < timedelta(hours=1) for age in ages(bob))
    assert set(texts(bob.root / f".snapshots/@{first}")) == {"in-the-future", "first"}


def test_a_device_with_a_clock_years_ahead_can_join_and_doctor_names_it(fleet: Fleet, start_skewed) -> None:
    (ann,) = fleet.mounted("ann")
    bob = fleet.device("bob")
    set_clock(bob, 10)
    run(*skewed(bob, "oceanfs-ctl", "join", ann.client.invite(), "--name", "bob", "--listen", ANY_PORT))
    bob.stop()
    write(start_skewed(bob), "file", ann)
    assert texts(ann.root) == {"file": "file"}
    for device, expected in ((ann, "days behind bob's"), (bob, "days ahead of ann's")):
        (clock,) = (each for each in device.json("doctor")["findings"] if each["check"] == "clock")
        assert clock["level"] == "warning" and expected in clock["message"]
