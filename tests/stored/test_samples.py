"""What earlier versions stored must open whole. If a change of format breaks these, write a migration."""

import json
import shutil
from pathlib import Path

import pytest

from testkit.devices import run, settle, wait_for
from tests.stored.sample import SAMPLES, contents


class Sample:
    def __init__(self, path, fleet):
        self.path, self._fleet = path, fleet
        self.expected = json.loads((path / "expected.json").read_text())

    def device(self, name):
        device = self._fleet.device(name)
        shutil.copytree(self.path / name, device.state)
        return device

    def check_history(self, device):
        for when, expected in self.expected["states"].items():
            assert contents(device.root / ".snapshots" / when) == expected, when
        assert [conflict.path for conflict in device.client.conflicts()] == ["disputed.txt"]
        assert (device.root / "merged.txt").read_text() == "ONE\ntwo\nthree\nFOUR\n"
        device.ctl("fsck")

    @property
    def newest(self):
        return self.expected["states"][str(self.expected["version"])]


@pytest.fixture(params=sorted(SAMPLES.glob("*.tar.xz")), ids=lambda path: path.name)
def sample(request, tmp_path: Path, fleet):
    (unpacked := tmp_path / "sample").mkdir()
    run("tar", "--no-same-owner", "-xf", request.param, "-C", unpacked)
    return Sample(unpacked, fleet)


def test_there_is_a_sample_of_the_first_release():
    assert (SAMPLES / "0.1.0.tar.xz").exists()


@pytest.mark.parametrize("has_index", [True, False], ids=["with its index", "from its packs alone"])
def test_a_state_directory_opens_with_its_history_and_its_uncommitted_work(sample, has_index):
    ann = sample.device("ann")
    if not has_index:
        shutil.rmtree(ann.state / "store" / "index")
    status = ann.mount().status()
    assert (status.version, status.vguid) == (sample.expected["version"], sample.expected["vguid"])
    assert status.own_pending
    assert contents(ann.root) == sample.expected["shown"]
    sample.check_history(ann)


def test_stored_devices_meet_again_and_commit_what_was_waiting(sample):
    devices = ann, bob, _ = [sample.device(name).start() for name in ("ann", "bob", "sam")]
    for device in devices:
        device.client.resume_voting()
        device.go_online()
    settle(*devices)
    assert (bob.mount().root / "synced").read_text() == "only in the journal"
    assert (bob.root / "pending").exists()
    assert not (bob.root / "kept.local").exists()
    assert ann.status().version > sample.expected["version"]


def test_a_storage_device_and_a_lazy_one_open_alone(sample):
    sam, liz = sample.device("sam").start(), sample.device("liz").mount()
    assert sam.status().vguid == liz.status().vguid == sample.expected["vguid"]
    sam.ctl("fsck")
    assert liz.client.pins() == ("many",)
    assert contents(liz.root / "many") == sample.expected["pinned"]


def test_a_bundle_brings_a_stored_device_up_to_date(sample):
    bob = sample.device("bob").mount()
    assert bob.status().version < sample.expected["version"]
    bob.ctl("bundle", "apply", sample.path / "bundle")
    wait_for(lambda: contents(bob.root) == sample.newest, "the bundle's files to show")
    sample.check_history(bob)


def test_an_archive_recovers_the_volume_from_a_data_and_a_parity_target(sample, fleet):
    new, targets = fleet.device("new"), [sample.path / "archive" / name for name in "bc"]
    new.ctl("recover", "--key", sample.path / "recovery.key", "--listen", "127.0.0.1:0", *targets)
    assert contents(new.mount().root) == sample.newest
    sample.check_history(new)
    (new.root / "later").write_text("writable")
    assert new.sync() > sample.expected["version"]
