"""Work goes up to the voters, whatever is in between."""

import os
from contextlib import ExitStack

from testkit.devices import Fleet, settle, wait_for
from tests.tree.double import able_to_fail, failing
from tests.tree.planting import commit, enlist, enrol, plant, read, wait_for_neighbours


def test_updates_go_up_through_readers_to_a_voter_with_no_key(fleet: Fleet) -> None:
    ann = fleet.founder()
    server = fleet.invited(ann, "server", "storage", voter=True)
    bea, lee, wes = enlist(fleet, "bea"), enlist(fleet, "lee", lazy=True), enlist(fleet, "wes", "writer")
    ann.client.set_member("ann", voter=False)
    wait_for(lambda: ann.status().depth != 0 and server.status().members[1].weight == 1, "the server to vote alone")

    plant(fleet, {bea: server, wes: bea})
    wait_for_neighbours(wes, bea)
    (wes.mount().root / "file").write_bytes(data := os.urandom(600_000))
    assert wes.sync() == bea.sync()
    assert read(bea, "file") == data

    plant(fleet, {lee: server, wes: lee})
    wait_for_neighbours(wes, lee, server)  # a lazy parent passes on no candidate
    commit(wes, "file", b"past a lazy parent", lee)
    assert read(lee, "file") == b"past a lazy parent"


def test_devices_that_can_reach_only_one_full_member_work_though_it_has_no_room(fleet: Fleet) -> None:
    ann = fleet.founder()
    ann.configure("fan_out", "1")
    others = [enrol(fleet, name, "writer", lazy=name == "lee") for name in ("bob", "cat", "lee")]
    with ExitStack() as stack:
        for device in others:
            stack.enter_context(failing(device, "firewall"))
            stack.enter_context(able_to_fail(device))
        for device in others:
            commit(device, device.name, device.name.encode() * 9000, *others)
        settle(*fleet.devices)
        assert all(read(reader, each.name) == each.name.encode() * 9000 for reader in others for each in others)
        assert [device.neighbours() for device in others] == [{"ann"}] * 3
        wait_for(lambda: [device.status().parent for device in others].count("ann") == 1, "one to have a place")
        wait_for(lambda: all(device.status().stale_s is not None for device in others), "heartbeats")
