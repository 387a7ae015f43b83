import json
import os
import signal
import time
from contextlib import suppress
from dataclasses import replace

import pytest

from oceanfs.api.status import Caution, GetStatus
from oceanfs.ctl.checkup import facts, group, machine, running
from oceanfs.ctl.checkup.facts import DeviceFacts
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from testkit.devices import settle, wait_for, wait_until_connected
from tests.trees import names


def examined(device):
    return DeviceFacts.gather(StateDirectory(device.state))


def found(check, device):
    return " ".join(f"{each.level}: {each.message} {each.advice}" for each in check(examined(device)))


def test_with_no_volume_the_machine_is_checked_and_nothing_is_made(fleet):
    ann = fleet.device("ann")
    levels = {each["check"]: each["level"] for each in ann.json("doctor")["findings"]}
    assert [levels[check] for check in ("fuse", "permissions", "commits", "data")] == ["ok", "ok", "skipped", "skipped"]
    assert {"disk", "clock", "lingering", "reachability"} <= levels.keys() and names(ann.home) == []


def test_each_fault_of_a_stopped_device_is_named_with_advice_and_no_daemon_starts(fleet):
    ann = fleet.device("ann").init()
    (ann.state / "device.key").chmod(0o644)
    (ann.state / "config.toml").write_text('lisen = "x"')
    (ann.state / "mount.json").write_text("[")
    os.utime(next((ann.state / "store/packs").iterdir()), (0, time.time() + 3 * 86_400))
    report = json.loads(ann.ctl("doctor", "--json", code=1, env={**ann.environment, "PATH": "/nowhere"}).stdout)
    faults = [each for each in report["findings"] if each["level"] in ("warning", "problem")]
    text = " ".join(f"{each['message']} {each['advice']}" for each in faults)
    for expected in ("install fuse3", "chmod 600", "3 days from now", "oceanfs-ctl start", "lisen", "mount.json"):
        assert expected in text
    assert all(each["advice"] for each in faults) and report["problems"] == 2 and ann.pid() is None


def test_a_short_disk_is_a_warning_and_a_full_one_a_problem(fleet, small_disk):
    ann = fleet.device("ann")
    ann.state = small_disk / "state"
    assert found(machine.disk, ann).startswith("warning")
    with suppress(OSError):
        (small_disk / "filler").write_bytes(bytes(24 << 20))
    assert found(machine.disk, ann).startswith("problem")


def test_what_one_lost_device_would_cost_follows_the_volume_as_it_grows_and_fails(fleet, tmp_path, monkeypatch):
    (ann,) = fleet.mounted("ann")
    ann.sync()
    assert "only full copy" in found(group.data, ann)
    one = fleet.invited(ann, "one", "storage")
    settle(ann, one)
    assert "Losing ann would stop commits" in found(group.commits, ann)
    assert "Losing ann would lose the only admin" in found(group.data, one)
    assert "recovery key" in found(group.volume, ann) and found(machine.fuse, one).startswith("skipped")
    two = fleet.invited(ann, "two", "storage")
    ann.ctl("key", "export", tmp_path / "key")
    wait_until_connected(ann, one, two)
    settle(ann, one, two)
    wait_for(lambda: "ann, one and two" in found(group.data, ann), "the copies to be known")
    assert [found(check, ann)[:2] for check in (group.commits, group.reachability, running.mount)] == ["ok"] * 3
    as_byzantine = replace(examined(ann), status=replace(ann.status(), byzantine=True))
    assert "Losing ann, one or two would stop" in next(group.commits(as_byzantine)).message

    two.stop()
    wait_for(lambda: ann.connected() == {"one"}, "two to be missed")
    assert "With two not voting, losing ann or one would stop commits" in found(group.commits, ann)
    assert found(group.reachability, ann).startswith("warning: Not in reach: two.")
    weights = {"ann": 1, "one": 0, "two": 0}
    for absent, advice in (("two", "members set one"), ("one two", "invite --voter")):
        members = [
            replace(each, weight=weights[each.name], connected=each.name not in absent) for each in ann.status().members
        ]
        recovered = replace(examined(ann), status=replace(ann.status(), members=members))
        assert advice in next(group.commits(recovered)).advice
    one.stop()
    wait_for(lambda: not ann.connected(), "one to be missed")
    (ann.root / "file").write_text("only here")
    assert found(group.reachability, ann).startswith("problem") and "is not committed yet" in found(group.data, ann)

    monkeypatch.setattr(facts, "PATIENCE_S", 0.1)
    os.kill(ann.pid(), signal.SIGSTOP)
    assert found(running.daemon, ann).startswith("problem: The daemon has not answered")
    with pytest.raises(OceanError, match="has not answered"):
        ann.client.call_within(GetStatus(), 0.1)
    ann.kill()
    monkeypatch.undo()
    assert "dead mount" in found(running.mount, ann)


def test_a_warning_is_judged_by_its_kind_whatever_file_it_names(solo):
    named = Caution("incomplete_file", "'the roof is damaged. See photo' is incomplete.", "Rename or delete it.")
    damage = Caution("damage", "Some blocks are bad.", "Check them.")
    well = examined(solo)
    findings = group.volume(replace(well, status=replace(well.status, cautions=(named, damage))))
    assert [(each.level, each.message, each.advice) for each in findings] == [
        ("warning", named.message, named.advice),
        ("problem", damage.message, damage.advice),
    ]
