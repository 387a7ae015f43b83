"""Devices that lack the records of some versions. Version N of `file` holds N, from 1 to HISTORY."""

import errno
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest

from oceanfs import OceanError
from oceanfs.ledger.commit_log import MIN_SKIPPED_VERSIONS
from testkit.devices import Device, Fleet, apart, fails_with, settle, wait_for
from tests.tree.double import able_to_fail, failing
from tests.tree.planting import commit, enlist, plant, read, wait_for_neighbours

HISTORY = MIN_SKIPPED_VERSIONS + 4


def write_history(writer: Device) -> int:
    """Returns a version in the middle. Each has its own number in `file`."""
    for _ in range(HISTORY):
        newest = commit(writer, "file", b"%d" % (writer.status().version + 1))
    return newest - HISTORY // 2


def open_gap(writer: Device, *readers: Device) -> int:
    """Returns a version that the readers lack."""
    with apart(*readers):
        skipped = write_history(writer)
    for reader in readers:
        reader.sync()
        assert reader.status().missing_versions >= MIN_SKIPPED_VERSIONS - 1
    return skipped


@pytest.fixture(scope="module")
def devices(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("gaps"))) as fleet:
        write_history(fleet.founder())
        enlist(fleet, "lee", lazy=True).mount()
        yield fleet


@pytest.fixture
def duo(devices: Fleet) -> Iterator[list[Device]]:
    with devices.watched():
        yield devices.devices


@pytest.fixture
def ann(fleet: Fleet) -> Iterator[Device]:
    with able_to_fail(fleet.device("ann").init()) as device:
        yield device


def test_a_lazy_reader_keeps_its_gaps_through_upkeep_and_restarts(duo: list[Device]) -> None:
    ann, lee = duo
    open_gap(ann, lee)
    missing = lee.status().missing_versions
    assert missing > HISTORY
    assert "when it is needed" in lee.ctl("status").stdout
    for is_offline in (False, True):
        with apart(*[lee] * is_offline):
            assert lee.client.fsck(repair=True).clean
            lee.client.gc(force=True)
            lee.kill()
            assert str(lee.mount().status().version) in [path.name for path in (lee.root / ".snapshots").iterdir()]
    commit(ann, "later", b"", lee)
    assert lee.status().missing_versions == missing


@pytest.mark.parametrize("named_by", ["number", "time", "vguid"])
def test_a_version_in_a_gap_fails_offline_and_is_fetched_online(duo: list[Device], named_by: str) -> None:
    ann, lee = duo
    skipped = open_gap(ann, lee)
    (entry,) = (each for each in ann.client.log() if each.version == skipped)
    when = {"number": str(skipped), "time": f"@{entry.time}", "vguid": entry.vguid[:12]}[named_by]
    with apart(lee):
        with fails_with(errno.EIO):
            (lee.root / ".snapshots" / when).stat()
        with pytest.raises(OceanError, match="not on this device yet"):
            lee.client.diff(when)
    assert (lee.root / ".snapshots" / when / "file").read_text() == str(skipped)


def test_the_log_and_a_bundle_fetch_what_they_need(duo: list[Device], tmp_path: Path) -> None:
    ann, lee = duo
    open_gap(ann, lee)
    with apart(lee):
        with pytest.raises(OceanError, match="not on this device yet"):
            list(lee.client.log())
        with pytest.raises(OceanError, match="not on this device yet"):
            lee.client.create_bundle(tmp_path / "all")
        lee.client.create_bundle(tmp_path / "for-ann", "ann")
        assert ann.client.apply_bundle(tmp_path / "for-ann").versions == 0
        newest = commit(ann, "carried")
        ann.client.create_bundle(tmp_path / "for-lee", "lee")
        lee.client.apply_bundle(tmp_path / "for-lee")
        assert lee.status().version == newest
    assert lee.client.create_bundle(tmp_path / "all").versions == newest
    open_gap(ann, lee)
    assert list(lee.client.log()) == list(ann.client.log())
    assert not lee.status().missing_versions


def test_a_lazy_parent_with_gaps_admits_serves_history_and_passes_work_up(fleet: Fleet) -> None:
    ann = fleet.founder()
    lee, wes = enlist(fleet, "lee", lazy=True), enlist(fleet, "wes", "writer")
    token = ann.client.invite("reader", voter=False, address=lee.status().listening)
    open_gap(ann, lee)
    liz = fleet.device("liz").join(token, cache_size="4M")  # the token's version is long past

    with apart(lee, liz):
        (wes.mount().root / "first").touch()
        wes.sync()
        skipped = write_history(ann)
        wes.sync()
    plant(fleet, {lee: ann, liz: lee})
    wait_for_neighbours(liz, lee)
    assert liz.sync() and lee.status().missing_versions
    assert read(liz, "file", at=skipped) == b"%d" % skipped

    with apart(liz), apart(lee):
        wes.go_online()
        (wes.root / "second").touch()
        wes.sync()
        write_history(ann)
        wes.sync()
    liz.go_offline()
    assert lee.sync() and lee.status().missing_versions
    ann.go_offline()
    (wes.root / "third").write_text("follows an update in the gap")
    wait_for((lee.mount().root / "third").exists, "uncommitted work to be shown")


def test_a_newcomer_reads_at_once_and_votes_and_proposes_only_when_it_has_the_history(
    fleet: Fleet, ann: Device, tmp_path: Path
) -> None:
    write_history(ann)
    ann.client.export_key(tmp_path / "key")
    with failing(ann, "no_history"):
        bob = fleet.invited(ann, "bob", voter=True).mount()
        assert (bob.root / "file").read_text() == str(HISTORY)
        assert bob.status().missing_versions >= HISTORY - 1
        assert bob.status().members[1].weight > 0 and not bob.status().voting
        assert "fetched in the background" in bob.ctl("status").stdout
        assert bob.client.fsck().clean
        with pytest.raises(OceanError, match="could not vote"):
            bob.client.recover(tmp_path / "key", force=True)
        (bob.root / "from-bob").touch()
        wait_for(lambda: "from-bob" in str(next(ann.client.log()).changes), "ann to propose bob's work")
        assert not bob.status().voting
    with failing(ann, "false_history"):
        wait_for(lambda: "certificate does not prove" in bob.log(), "forged history to be refused")
        assert bob.status().missing_versions >= HISTORY - 1
        bob.go_offline()
    ann.client.create_bundle(tmp_path / "bundle")
    bob.client.apply_bundle(tmp_path / "bundle")
    wait_for(lambda: bob.status().voting, "the bundle to close the gap")
    assert list(bob.client.log()) == list(ann.client.log())


def test_forged_anchors_and_leaps_are_refused(fleet: Fleet, ann: Device) -> None:
    write_history(ann)
    ann.client.set_retention("forever")  # a token names the last change of the roster
    lee, token = fleet.device("lee"), ann.client.invite("reader", voter=False)
    write_history(ann)
    for fault, refusal in (("false_anchors", "not the one that was asked for"), ("false_leaps", "does not prove")):
        with failing(ann, fault), pytest.raises(OceanError, match=refusal):
            lee.join(token, cache_size="4M")
    version = lee.join(token, cache_size="4M").sync()
    with failing(ann, "false_leaps"):
        with apart(lee):
            write_history(ann)
        wait_for(lambda: "certificate does not prove" in lee.log(), "the leap to be refused")
        assert lee.status().version == version
    assert lee.sync() == version + HISTORY


def test_a_reader_with_gaps_follows_a_recovery_that_parts_inside_one(fleet: Fleet, tmp_path: Path) -> None:
    ann = fleet.founder()
    bob, lee = enlist(fleet, "bob", "writer"), enlist(fleet, "lee", lazy=True)
    ann.client.export_key(tmp_path / "key")
    settle(ann, bob, lee)
    with apart(lee):
        commit(ann, "shared", b"before the fork", bob)
        bob.sync()
        bob.go_offline()
        write_history(ann)
    assert lee.sync() and lee.status().missing_versions
    ann.kill()
    bob.client.recover(tmp_path / "key")
    bob.go_online()
    wait_for(lambda: lee.status().generation == 1, "lee to follow")
    commit(bob, "after", b"the recovery", lee)
    assert (read(lee, "shared"), read(lee, "after")) == (b"before the fork", b"the recovery")
    assert lee.client.fsck().clean


def test_a_reader_that_becomes_a_writer_closes_its_gaps(duo: list[Device]) -> None:
    ann, lee = duo
    open_gap(ann, lee)
    ann.client.set_member("lee", role="writer")
    wait_for(lambda: "(writer), mounted" in lee.ctl("status", code=None).stdout, "lee to be a writer")
    wait_for(lambda: not lee.status().missing_versions, "the gaps to close")
    commit(lee, "from-lee", b"promoted", ann)
    assert read(ann, "from-lee") == b"promoted"
