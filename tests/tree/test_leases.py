"""One voter, two full readers and three lazy ones."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import oceanfs
from oceanfs.dissemination.lease import LEASE_BYTES
from testkit.devices import Device, Fleet, apart, wait_for
from tests.tree.planting import (
    SETTINGS,
    commit,
    enlist,
    is_local,
    lease_of,
    paused,
    plant,
    read,
    wait_for_neighbours,
)


@pytest.fixture(scope="module")
def devices(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("leases"))) as fleet:
        fleet.founder()
        for name in ("bea", "cal", "lee", "liz", "lou"):
            enlist(fleet, name, lazy=name.startswith("l"))
        yield fleet


@pytest.fixture
def fleet(devices: Fleet) -> Iterator[Fleet]:
    with devices.watched():
        yield devices
        for device in devices.devices:
            for key in SETTINGS[1:]:
                device.configure(key)


def cost_of_a_commit(child: Device, parent: Device, size_bytes: int = 100_000) -> int:
    """What the parent pushed with it."""
    left_bytes = lease_of(child, parent).left_bytes
    commit(parent, "pushed", data := os.urandom(size_bytes), child)
    assert read(child, "pushed") == data
    return left_bytes - lease_of(child, parent).left_bytes


def test_non_voters_find_places_by_themselves_within_the_fan_out(fleet: Fleet) -> None:
    ann, *others = fleet.devices

    def is_tree() -> bool:
        reports = {device.name: device.status() for device in fleet.devices}
        return all(
            (report := reports[device.name]).parent
            and report.depth
            and report.depth - 1 == reports[report.parent].depth
            for device in others
        ) and sum(len(each.children) for each in reports.values()) == len(others)

    wait_for(lambda: is_tree() and len(ann.status().children) == 2, "a tree")
    ann.configure("fan_out", "1")
    wait_for(lambda: len(ann.status().children) == 1 and is_tree(), "a narrower tree")
    commit(ann, "file", b"for all", *others)
    assert {read(device, "file") for device in others} == {b"for all"}


def test_members_draws_the_tree_and_status_names_the_parent(fleet: Fleet) -> None:
    ann, bea, cal, lee, liz, _ = fleet.devices
    plant(fleet, {bea: ann, cal: ann, lee: bea, liz: lee})
    places = [None, "ann", "ann", "bea", "lee", None]
    wait_for(
        lambda: (
            [(each.parent, each.connected) for each in cal.status().members]
            == [(parent, place < 5) for place, parent in enumerate(places)]
        ),
        "word of every place",
    )
    assert cal.ctl("members", "--tree").stdout.splitlines() == [
        "ann (admin, voter, 100.0%)",
        "├── bea (reader)",
        "│   └── lee (reader, lazy)",
        "│       └── liz (reader, lazy)",
        "└── cal (reader, this device)",
        "lou (reader, lazy, not connected)",
    ]
    assert "asks lee for new versions" in liz.ctl("status").stdout
    assert liz.status().depth == 3


def test_a_full_lease_brings_blocks_and_one_for_invalidations_does_not(fleet: Fleet) -> None:
    ann, bea, *_ = fleet.devices
    plant(fleet, {bea: ann})
    bea.sync()
    assert cost_of_a_commit(bea, ann) > 100_000
    bea.configure("lease", "invalidations")
    wait_for(lambda: lease_of(bea, ann).lease == "invalidations", "the new terms")
    assert cost_of_a_commit(bea, ann) <= 0
    assert (bea.status().lease, bea.status().parent) == ("invalidations", "ann")


def test_a_lease_is_renewed_before_its_bytes_run_out(fleet: Fleet) -> None:
    ann, bea, *_ = fleet.devices
    plant(fleet, {bea: ann})
    ann.configure("push_rate", "1G")
    left_bytes = []
    for _ in range(LEASE_BYTES // 2 // 200_000 + 4):
        commit(ann, "pushed", os.urandom(200_000), bea)
        left_bytes.append(lease_of(bea, ann).left_bytes)
    assert LEASE_BYTES / 4 < min(left_bytes) < left_bytes[-1] < LEASE_BYTES + 1
    assert bea.status().depth == 1


def test_a_lease_on_a_subtree_brings_its_files_and_lets_other_commits_wait(fleet: Fleet) -> None:
    ann, _, _, lee, *_ = fleet.devices
    ann.configure("heartbeat_interval", "1h")
    lee.configure("heartbeat_interval", "1h")
    (ann.mount().root / "wanted").mkdir()
    ann.sync()
    plant(fleet, {lee: ann})
    lee.sync()
    lee.configure("lease_paths", "wanted")
    wait_for(lambda: lease_of(lee, ann).subtrees == 1, "the new terms")

    commit(ann, "elsewhere", os.urandom(50_000))
    version = commit(ann, "wanted/file", os.urandom(50_000), lee)
    wait_for(lambda: is_local(lee, "wanted/file"), "the file")
    assert not is_local(lee, "elsewhere")

    for _ in range(3):
        newest = commit(ann, "elsewhere", os.urandom(10))
    assert lee.status().version == version
    assert lee.sync() == newest
    newest = commit(ann, "elsewhere", b"last")
    assert oceanfs.open(lee.state).version(oceanfs.Where(max_staleness_s=0)).number == newest


def test_a_parent_under_load_drops_to_invalidations_and_comes_back(fleet: Fleet) -> None:
    ann, bea, *_ = fleet.devices
    plant(fleet, {bea: ann})
    bea.sync()
    ann.configure("push_rate", "1K")
    assert cost_of_a_commit(bea, ann) > 0
    assert (lease_of(bea, ann).lease, bea.status().lease) == ("invalidations", "full")
    assert cost_of_a_commit(bea, ann) <= 0
    ann.configure("push_rate", "100K")
    for _ in range(2):
        wait_for(lambda: lease_of(bea, ann).lease == "full", "the load to pass")
        assert cost_of_a_commit(bea, ann) > 0


def test_a_child_that_is_not_reading_delays_nobody_and_catches_up(fleet: Fleet) -> None:
    ann, bea, cal, *_ = fleet.devices
    plant(fleet, {bea: ann, cal: ann})
    with paused(bea):
        while lease_of(bea, ann).lease == "full":
            commit(ann, "pushed", data := os.urandom(100_000), cal)
        assert read(cal, "pushed") == data
        left_bytes = lease_of(bea, ann).left_bytes
        newest = commit(ann, "pushed", os.urandom(100_000), cal)
        assert lease_of(bea, ann).left_bytes == left_bytes
    wait_for(lambda: bea.status().version == newest and lease_of(bea, ann).lease == "full", "bea to come back")
    assert cost_of_a_commit(bea, ann) > 0


def test_a_lazy_parent_fetches_a_block_once_for_all_its_children(fleet: Fleet) -> None:
    ann, _, _, lee, liz, lou = fleet.devices
    plant(fleet, {lee: ann, liz: lee, lou: lee})
    commit(ann, "large", data := os.urandom(1 << 20), liz, lou)
    wait_for_neighbours(ann, lee)
    for child in (liz, lou):
        child.sync()
    sent_bytes, asked_bytes = ann.status().bytes_sent, lee.status().bytes_sent
    with ThreadPoolExecutor() as pool:
        with paused(ann):
            reads = [pool.submit(read, child, "large") for child in (liz, lou)]
            wait_for(lambda: lee.status().bytes_sent > asked_bytes, "a request to go up")
        assert [each.result() for each in reads] == [data, data]
    assert len(data) < ann.status().bytes_sent - sent_bytes < 1.2 * len(data)
    assert is_local(lee, "large")


def test_heartbeats_come_down_and_a_reader_that_needs_a_fresher_one_gets_it(fleet: Fleet) -> None:
    ann, bea, _, lee, liz, _ = fleet.devices
    plant(fleet, {bea: ann, lee: bea, liz: lee})
    for device in fleet.devices:
        device.configure("heartbeat_interval", "1h")
    volume, newest = oceanfs.open(liz.state), ann.status().version
    for _ in range(3):
        wait_for(lambda: (liz.status().stale_s or 0) > 0.5, "the last heartbeat to age")
        lee.sync()  # which proves nothing to its child
        assert volume.version(oceanfs.Where(max_staleness_s=0.4), timeout_s=20).number == newest

    wait_for(lambda: liz.status().stale_s > 1, "the last heartbeat to age")
    with paused(ann):
        assert volume.version(oceanfs.Where(max_staleness_s=600), missing="fail").number == newest
    ann.configure("heartbeat_interval", "0.1s")
    wait_for(lambda: liz.status().stale_s < 1, "a heartbeat")
    assert "It was confirmed as the newest" in liz.ctl("status").stdout
    with apart(liz):
        liz.stop()
        assert liz.start().status().stale_s is None
        assert "may be out of date" in liz.ctl("status").stdout


def test_a_parent_is_not_blamed_for_voters_whose_interval_is_longer(fleet: Fleet) -> None:
    ann, bea, *_ = fleet.devices
    plant(fleet, {bea: ann})
    logged = len(bea.log())
    wait_for(lambda: bea.status().stale_s is not None, "a first heartbeat")
    ann.configure("heartbeat_interval", "1h")
    bea.configure("heartbeat_interval", "0.1s")
    for _ in range(2):
        wait_for(lambda: bea.status().stale_s > 0.8, "the last heartbeat to age")
        wait_for(lambda: bea.status().stale_s < 0.8, "one on request")
    assert "leaving parent" not in bea.log()[logged:]
