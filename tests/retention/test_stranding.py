"""A lazy writer comes back, and the version that it wrote on has been collected everywhere."""

import os

from testkit.archives import stored_bytes
from testkit.devices import Fleet, settle, wait_for
from tests.faults.test_dropped_history import MIB


def test_its_work_commits_and_a_file_that_it_cannot_complete_becomes_a_reported_copy(fleet: Fleet) -> None:
    """With a member away, so that nobody can ask them all."""
    (ann,) = fleet.mounted("ann")
    server = fleet.invited(ann, "server", "storage", voter=False)
    data = {name: os.urandom(MIB) for name in ("deleted.bin", "replaced.bin", "staying.bin", "unrelated.bin")}
    for name, content in data.items():
        (ann.root / name).write_bytes(content)
    laptop = fleet.lazy(ann, "laptop")
    settle(ann, server, laptop)
    laptop.go_offline()
    patch = b"from the train".ljust(4096, b".")
    for name in ("deleted.bin", "replaced.bin", "staying.bin"):
        with (laptop.root / name).open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), patch, 8192)
    laptop.client.create_snapshot("train")
    (laptop.root / "note").write_text("other work")

    (ann.root / "deleted.bin").unlink()
    (ann.root / "unrelated.bin").unlink()
    (ann.root / "replaced.bin").write_bytes(b"anew")
    ann.client.drop_history()
    server.sync()
    for device in (ann, server):
        device.client.gc(force=True)
    server.go_offline()
    wait_for(lambda: max(stored_bytes(ann), stored_bytes(server)) < 2 * MIB, "the laptop's base to be collected")

    laptop.go_online()
    laptop.sync()
    assert not laptop.status().pending
    (ann.root / "later").write_text("commits")
    settle(ann, laptop)
    conflicts = ann.client.conflicts()
    assert [(each.path, each.device, each.incomplete) for each in conflicts] == [
        ("deleted.bin", "laptop", True),
        ("replaced.bin", "laptop", True),
    ]
    remnant, whole = bytes(8192) + patch + bytes(MIB - 12288), data["staying.bin"]
    expected = {each.copy: remnant for each in conflicts} | {"note": b"other work", "later": b"commits"}
    expected |= {"replaced.bin": b"anew", "staying.bin": whole[:8192] + patch + whole[12288:]}
    server.go_online()
    settle(ann, server, laptop)
    for device in (ann, laptop):
        assert {path.name: path.read_bytes() for path in device.root.iterdir()} == expected
        assert any(f"{conflicts[0].copy}' is incomplete" in warning for warning in device.status().warnings)
    assert (ann.root / ".snapshots/train/staying.bin").read_bytes() == expected["staying.bin"]
    assert f"incomplete; what laptop had of it is in {conflicts[0].copy}" in laptop.ctl("conflicts").stdout
    for device in (ann, server, laptop):
        assert device.client.fsck().clean
        assert not device.status().damaged_blocks
    laptop.client.resolve("deleted.bin", keep_copy=True)
    assert (laptop.root / "deleted.bin").read_bytes() == remnant
