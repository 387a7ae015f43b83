"""Devices that lack the right to write, the key, or most of the versions."""

import pytest

import oceanfs
from oceanfs import Where, always
from testkit.devices import PATIENCE_S, settle


def test_a_lazy_reader_fetches_the_versions_that_it_skipped_and_changes_nothing(fleet):
    admin = fleet.founder()
    writer = oceanfs.open(admin.state)
    made = [writer.commit(always().write("f", b"%d" % number)).version for number in range(20)]
    device = fleet.device("rae").join(admin.client.invite("reader"), cache_size="4M")
    settle(admin, device)
    reader = oceanfs.open(device.state)
    assert reader.read("f").data == b"19"
    for at in (made[14], Where(current_at_ns=made[8].time_ns)):
        with pytest.raises(oceanfs.NotLocal):
            reader.version(at, missing="fail")
    assert reader.watch("f", after=made[14]).next(timeout_s=PATIENCE_S).version == made[15]
    assert reader.read("f", at=Where(current_at_ns=made[8].time_ns)).data == b"8"
    assert reader.read("f", at=Where(vguid=made[3].vguid)).data == b"3"
    with pytest.raises(oceanfs.NoSuchVersion):
        reader.version(Where(vguid="0" * 64))
    with pytest.raises(oceanfs.NotAllowed):
        reader.submit(always().write("f", bytes(1 << 20)))

    storage = oceanfs.open(fleet.invited(admin, "box", "storage").state)
    for attempt in (lambda: storage.read("f"), storage.watch, lambda: storage.submit(always())):
        with pytest.raises(oceanfs.NotAllowed):
            attempt()
