"""A guest cannot fill the disk that a shared folder has in common with the user's other folders."""

import os
import random

from testkit.devices import Fleet, wait_for
from tests.trust.forger import init_shared

MIB = 1 << 20


def test_a_flood_stops_with_room_left_and_costs_another_folder_no_history(cramped: Fleet, fleet: Fleet) -> None:
    data, own = random.Random(1).randbytes, cramped.founder("own").mount()
    versions = {}
    for _ in range(3):
        (own.root / "draft").write_bytes(draft := data(MIB))
        versions[own.sync()] = draft
    guest = init_shared(fleet.device("guest")).mount()
    shared = cramped.invited(guest, "shared", voter=False).mount()
    (guest.root / "flood").write_bytes(flood := data(30 * MIB))
    guest.sync()
    assert "keep_free" in wait_for(lambda: shared.warnings().get("kept_free"), "the folder to stop")
    assert (shared.root / wait_for(lambda: os.listdir(shared.root), "the file")[0]).read_bytes() == flood
    disk = os.statvfs(own.state)
    assert disk.f_bavail * disk.f_frsize > 4 * MIB
    (own.root / "draft").write_bytes(data(MIB))
    own.sync()
    assert not {"history_gave_way", "disk_full"} & own.warnings().keys()
    assert all((own.root / f".snapshots/{number}/draft").read_bytes() == each for number, each in versions.items())
    shared.configure("keep_free", "3M")
    wait_for(lambda: os.statvfs(own.state).f_bavail < disk.f_bavail - 1.5 * MIB / disk.f_frsize, "it to take more")
