"""A parent that fails, between a voter and a reader with a child of its own."""

import os
from collections.abc import Iterator
from contextlib import closing

import pytest

from oceanfs.blocks.names import name_for
from testkit.devices import Fleet, wait_for
from tests.tree.double import able_to_fail, failing, junk_block
from tests.tree.planting import commit, enlist, enrol, plant, read, wait_for_neighbours, wait_for_parent
from tests.trust.callers import store_of


@pytest.fixture(scope="module")
def devices(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("parents"))) as fleet:
        fleet.founder().configure("heartbeat_interval", "0.2s")
        with able_to_fail(enrol(fleet, "pat")):
            for name in ("kid", "tot"):
                enlist(fleet, name).configure("heartbeat_interval", "0.2s")
            yield fleet


@pytest.fixture
def line(devices: Fleet) -> Iterator[Fleet]:
    """The voter has room for one more."""
    ann, pat, kid, tot = devices.devices
    with devices.watched():
        if "leaving parent" in kid.log().rpartition("serving")[2]:
            # So that they forget whom they distrust and whom they have called for blocks. Waiting those calls out
            # would take until a lease is renewed, which is when a device looks for a better parent by itself.
            for device in (kid, tot):
                device.stop()
                device.start()
        plant(devices, {pat: ann, kid: pat, tot: kid})
        wait_for_neighbours(kid, pat, tot)
        wait_for_neighbours(tot, kid)
        tot.sync()
        ann.configure("fan_out", "2")
        yield devices


def test_blocks_that_are_pushed_with_no_root_to_vouch_for_them_are_not_kept(line: Fleet) -> None:
    ann, pat, kid, tot = line.devices
    with failing(pat, "false_pushes"):
        commit(ann, "file", data := os.urandom(50_000), tot)
        assert read(tot, "file") == data
    assert kid.client.fsck().clean
    kid.stop()
    with store_of(kid) as store:
        assert not store.has(name_for(junk_block()))
    kid.start()


def test_a_parent_that_leaves_or_dies_is_replaced_and_the_subtree_stays_together(line: Fleet) -> None:
    ann, pat, kid, tot = line.devices
    ann.configure("fan_out", "1")
    pat.go_offline()
    wait_for_parent(kid, ann)
    wait_for(lambda: (tot.status().parent, tot.status().depth) == ("kid", 2), "tot to move up with kid")
    kid.kill()
    wait_for_parent(tot, ann)
    commit(ann, "file", b"still fed", tot)
    kid.start()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("false_commits", "it sent what cannot be true"),
        ("false_blocks", "it sent what cannot be true"),
        ("no_commits", "it does not show that this device is up to date"),
        ("no_blocks", "it does not answer requests for blocks"),
    ],
)
def test_a_parent_that_lies_or_withholds_is_replaced(line: Fleet, fault: str, cause: str) -> None:
    ann, pat, kid, tot = line.devices
    logged = len(kid.log())
    with failing(pat, fault):
        commit(ann, "file", data := os.urandom(50_000), tot)
        assert read(tot, "file") == data
        wait_for(lambda: kid.status().parent not in (None, "pat"), "another parent")
    assert f"leaving parent pat, because {cause}" in kid.log()[logged:]
    assert tot.status().vguid == ann.status().vguid
