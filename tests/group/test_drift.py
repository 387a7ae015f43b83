"""Weight drifts toward each voter's target."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from oceanfs.consensus.weight_target import MEMORY_S, SAMPLE_S, Uptime
from testkit.devices import Device, apart, settle, wait_for
from tests.group.steps import events, reconnect, wait_for_weights, weights

HOUR_S = 3600


def targets(device: Device) -> list[float | None]:
    return [member.target for member in device.status().members]


def test_weights_come_to_be_in_proportion_to_the_targets(three: list[Device]) -> None:
    ann, bob, cat = three
    assert ann.ctl("weight", "target", "1.5").stderr == "This device's target is 1.5.\n"
    bob.configure("weight_target", "2")
    wait_for_weights(cat, ann=33.3, bob=44.4, cat=22.2)
    assert [each["target"] for each in cat.json("members")] == [1.5, 2, None]
    ann.ctl("weight", "target", "off")
    wait_for(lambda: targets(cat) == [None, 2, None], "ann's target to go")


def test_drift_never_makes_one_of_three_indispensable(three: list[Device]) -> None:
    ann, bob, cat = three
    earlier, share = len(events(ann)), 100 / 3
    with apart(cat):  # so that both of the others learn its target at once
        cat.configure("weight_target", "100")
    wait_for(lambda: weights(ann)["cat"] > 0.49, "cat to have nearly half")
    settle(ann, bob, cat)
    assert weights(ann)["cat"] < 0.5
    for event in reversed(events(ann)[: -earlier or None]):
        giver, percent, receiver = re.findall(r"(\w+) gave (\S+)% of the weight to (\w+)", event)[0]
        share += float(percent) * ((receiver == "cat") - (giver == "cat"))
        assert share < 50.5


def test_a_measured_target_falls_with_the_time_that_a_device_was_off(three: list[Device]) -> None:
    ann, bob, cat = three
    cat.ctl("weight", "target", "auto")
    wait_for(lambda: targets(ann) == [None, None, 1], "cat's target")
    cat.stop()
    (skew := cat.home / "skew").write_text("600")
    skewed = Path(__file__).parents[1] / "faults" / "skewed.py"
    with subprocess.Popen([sys.executable, "-P", skewed, skew, "oceanfsd", "--state", cat.state]) as daemon:
        try:
            wait_for_weights(bob, ann=40, bob=40, cat=20)
            assert targets(ann) == [None, None, 0.5]
        finally:
            daemon.terminate()
    reconnect(ann, bob, cat.mount())


@pytest.mark.parametrize("hours_a_day", [24, 12, 6])
def test_the_measure_is_the_share_of_the_time_spent_connected(hours_a_day: int) -> None:
    uptime = Uptime(0, 0, 0)
    for day_s in range(0, 3 * 24 * HOUR_S, 24 * HOUR_S):
        for now_s in range(day_s, day_s + hours_a_day * HOUR_S, SAMPLE_S):
            uptime = uptime.later(now_s, was_online=True)
    assert uptime.later(3 * 24 * HOUR_S, was_online=False).share == hours_a_day / 24


def test_a_clock_that_jumps_leaves_a_usable_measure() -> None:
    uptime = Uptime(HOUR_S, HOUR_S, MEMORY_S)
    assert uptime.later(0, was_online=True).share == 1
    assert 0 < uptime.later(1000 * MEMORY_S, was_online=True).share < 0.1
