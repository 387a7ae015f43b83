"""Three voters, one of them keyless, that are never on a network together."""

import os
from collections.abc import Iterator
from contextlib import closing
from itertools import count, cycle, islice, pairwise
from pathlib import Path

import pytest

from oceanfs.api.bundles import BundleApplied
from oceanfs.errors import OceanError
from testkit.devices import ANY_PORT, Device, Fleet, apart, settle

Trio = tuple[Device, Device, Device]
_numbers = count()


def pack(sender: Device, recipient: Device | None) -> Path:
    sender.client.create_bundle(path := sender.home / f"bundle-{next(_numbers)}", recipient and recipient.name)
    return path


def carry(sender: Device, recipient: Device) -> BundleApplied:
    applied = recipient.client.apply_bundle(pack(sender, recipient))
    assert not applied.incomplete
    return applied


def carry_round(*route: Device) -> None:
    """Until all on the route agree, with nothing pending."""
    for trip, (sender, recipient) in enumerate(islice(pairwise(cycle(route)), 8 * len(route))):
        carry(sender, recipient)
        reports = [device.status() for device in route]
        if trip >= len(route) and len({each.vguid for each in reports}) == 1 and not any(r.pending for r in reports):
            return
    pytest.fail(f"no agreement: {reports}")


def is_nothing_new(applied: BundleApplied) -> bool:
    return not (applied.versions or applied.updates or applied.votes or applied.blocks or applied.incomplete)


@pytest.fixture(scope="module")
def devices(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("bundles"))) as fleet:
        ann, _ = fleet.mounted("ann", "bob")
        fleet.invited(ann, "sam", "storage", voter=True)
        settle(*fleet.devices)
        for device in fleet.devices:
            device.go_offline()
        yield fleet


@pytest.fixture
def voters(devices: Fleet) -> Iterator[Trio]:
    ann, bob, sam = devices.devices
    with devices.watched():
        yield ann, bob, sam
        carry_round(ann, bob, sam)
        assert all(device.client.fsck().clean for device in (ann, bob, sam))


def test_work_shows_after_one_trip_and_is_committed_on_both_after_two(voters: Trio) -> None:
    ann, bob, _ = voters
    (ann.root / "file").write_bytes(data := os.urandom(3 << 20))
    carry(ann, bob)
    assert (bob.root / "file").read_bytes() == data
    carry_round(bob, ann)
    assert pack(ann, bob).stat().st_size < 10_000 < len(data) < pack(ann, None).stat().st_size


def test_rival_edits_merge_and_commit_by_bundles_alone(voters: Trio) -> None:
    ann, bob, sam = voters
    (ann.root / "text").write_text("a\nb\nc\nd\n")
    carry_round(ann, bob, sam)
    (ann.root / "text").write_text("A\nb\nc\nd\n")
    (bob.root / "text").write_text("a\nb\nc\nD\n")
    carry_round(ann, bob)
    assert (ann.root / "text").read_text() == (bob.root / "text").read_text() == "A\nb\nc\nD\n"


def test_a_keyless_device_relays_work_that_it_cannot_read(voters: Trio) -> None:
    ann, bob, sam = voters
    (ann.root / "a-secret-name").write_bytes(secret := os.urandom(20).hex().encode())
    (ann.root / "large").write_bytes(noise := os.urandom(100_000))
    carry(ann, sam)
    carry(sam, bob)
    assert (bob.root / "a-secret-name").read_bytes() == secret
    everything = pack(ann, None).read_bytes()
    assert not any(plain in everything for plain in (b"a-secret-name", secret, noise[5000:5020]))


def test_a_lost_bundle_is_made_good_and_a_late_or_repeated_one_changes_nothing(voters: Trio) -> None:
    ann, bob, _ = voters
    (ann.root / "first").write_bytes(first := os.urandom(1000))
    late = pack(ann, bob)
    (ann.root / "second").write_text("second")
    assert not is_nothing_new(bob.client.apply_bundle(twice := pack(ann, bob)))
    assert (bob.root / "first").read_bytes() == first
    assert is_nothing_new(bob.client.apply_bundle(twice))
    (bob.root / "first").unlink()
    carry_round(*voters)
    assert "Nothing new" in bob.ctl("bundle", "apply", late).stderr
    assert not (bob.root / "first").exists()


def test_a_bundle_that_is_cut_or_altered_changes_nothing(voters: Trio, tmp_path: Path) -> None:
    ann, bob, _ = voters
    (ann.root / "cut").mkdir()
    whole, bad, before = pack(ann, bob).read_bytes(), tmp_path / "bad", bob.status()
    for size_bytes in (0, 20, len(whole) // 2, len(whole) - 1):
        bad.write_bytes(whole[:size_bytes])
        with pytest.raises(OceanError, match="is truncated"):
            bob.client.apply_bundle(bad)
    bad.write_bytes(whole[:500] + bytes([whole[500] ^ 1]) + whole[501:])
    with pytest.raises(OceanError, match="nothing was applied"):
        bob.client.apply_bundle(bad)
    assert (bob.status().vguid, bob.status().pending) == (before.vguid, before.pending)


def test_a_bundle_for_a_device_that_is_further_on_says_so(voters: Trio) -> None:
    ann, bob, sam = voters
    (ann.root / "further").mkdir()
    carry_round(ann, bob)
    carry(bob, ann)
    with pytest.raises(OceanError, match="made for another device"):
        sam.client.apply_bundle(pack(ann, bob))
    (ann.root / "further" / "still").mkdir()
    with pytest.raises(OceanError, match="made for another device"):
        sam.client.apply_bundle(pack(ann, bob))


def test_mistaken_files_and_names_are_refused(voters: Trio, solo: Device, tmp_path: Path) -> None:
    ann, precious = voters[0], tmp_path / "precious"
    precious.write_text("not a bundle")
    assert "another volume" in ann.refusal("bundle", "apply", pack(solo, None))
    for attempt, reason in (
        (lambda: ann.client.create_bundle(precious), "is not a bundle"),
        (lambda: ann.client.create_bundle(tmp_path / "absent" / "file"), "Cannot write"),
        (lambda: ann.client.create_bundle(ann.root / "inside"), "mount"),
        (lambda: ann.client.create_bundle(tmp_path / "file", "nobody"), "no device named"),
        (lambda: ann.client.apply_bundle(precious), "is not a bundle"),
        (lambda: ann.client.apply_bundle(tmp_path), "is not a file"),
        (lambda: ann.client.apply_bundle(tmp_path / "absent"), "No such file"),
    ):
        with pytest.raises(OceanError, match=reason):
            attempt()
    assert precious.read_text() == "not a bundle"


def test_a_machine_that_is_never_on_a_network_joins_and_votes(fleet: Fleet) -> None:
    ann, air = fleet.founder().mount(), fleet.device("air")
    (ann.root / "old").write_bytes(data := os.urandom(200_000))
    request, token = air.home / "request", ann.client.invite(voter=True)
    air.ctl("join", token, "--name", "air", "--listen", ANY_PORT, "--bundle", request)
    air.ctl("offline")
    assert "does not admit" in air.refusal("bundle", "apply", pack(ann, None))
    assert [ann.client.apply_bundle(request).join for _ in range(2)] == ["admitted", "member"]
    air.ctl("bundle", "apply", pack(ann, air))
    assert (air.mount().root / "old").read_bytes() == data
    (air.root / "new").write_text("new")
    carry_round(air, ann)
    assert (ann.root / "new").read_text() == "new"
    assert air.status().voting and air.status().bytes_sent == 0


def test_a_lazy_device_sends_its_work_and_takes_pinned_files_by_bundle(fleet: Fleet) -> None:
    ann = fleet.founder().mount()
    lee = fleet.lazy(ann, "lee", "1M")
    (ann.root / "kept").mkdir()
    (ann.root / "unheld").write_bytes(unheld := os.urandom(1 << 20))
    settle(ann, lee)
    lee.client.pin("kept")
    with apart(lee):
        with (lee.root / "unheld").open("ab") as file:
            file.write(b"more")
        (ann.root / "kept" / "file").write_bytes(data := os.urandom(3 << 20))
        carry_round(lee, ann)
        lee.client.evict("")
        assert (ann.root / "unheld").read_bytes() == unheld + b"more"
        assert (lee.root / "kept" / "file").read_bytes() == data


def test_a_bundle_leaves_out_the_history_that_a_newcomer_fetched_before_it_left(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    for _ in range(3):
        (ann.root / "file").write_bytes(os.urandom(1 << 20))
        ann.sync()
    bob = fleet.invited(ann, "bob", "reader").mount()
    settle(ann, bob)
    bob.go_offline()
    assert pack(ann, bob).stat().st_size < 10_000
