"""Transactions among real devices."""

import errno
import io
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

import oceanfs
from oceanfs import Aborted, Where, absent, always, equals, exists, unchanged, version_is, when
from oceanfs.commands.library.transactions import paced
from testkit.devices import PATIENCE_S, apart, settle

MIB = 1 << 20


def test_every_kind_of_change_lands_in_one_version_which_the_mounts_show(scene):
    scene.commit(always().write(scene / "gone", b"x").write(scene / "f", b"0123456789"))
    here, before = scene.ann.root / scene.top, scene.volume.version()
    with open(here / "f", "rb", buffering=0) as handle:
        assert handle.read() == b"0123456789"
        outcome = scene.commit(
            always()
            .mkdir(scene / "d")
            .write(os.fsencode(scene / "d") + b"/\xff", io.BytesIO(b"new"))
            .write(scene / "f", bytearray(b"ab"), offset=2)
            .truncate(scene / "f", 6)
            .append(scene / "f", memoryview(b"!"))
            .chmod(scene / "f", 0o600)
            .rename(scene / "f", scene / "d/g")
            .symlink(scene / "s", "d/g")
            .remove(scene / "gone")
        )
        assert os.pread(handle.fileno(), 99, 0) == b"01ab45!"
    assert (outcome.status, outcome.alternative, outcome.version.number) == ("committed", 0, before.number + 1)
    entry = next(scene.ann.client.log())
    assert (entry.updates, entry.merged, entry.device) == ((outcome.id,), False, "ann")
    assert scene.on(scene.bob).wait(outcome.id) == outcome
    for top in (here, scene.bob.root / scene.top):
        assert sorted(os.listdir(top)) == ["d", "s"]
        assert ((top / "s").read_bytes(), (top / "s").stat().st_mode & 0o777) == (b"01ab45!", 0o600)
        assert (top / "d/\udcff").read_bytes() == b"new"


def test_an_abort_says_why_and_changes_nothing(scene):
    with pytest.raises(Aborted, match="none of its alternatives held") as raised:
        scene.commit(when(exists(scene / "f")).mkdir(scene / "a"), when(absent(scene.top)).mkdir(scene / "b"))
    outcome = pickle.loads(pickle.dumps(raised.value)).outcome
    assert (outcome.status, outcome.alternative) == ("aborted", None)
    assert scene.volume.status(outcome.id) == outcome
    assert scene.ann.client.update_status(outcome.id).status == "aborted"
    with pytest.raises(Aborted, match="change 1 of alternative 0") as raised:
        scene.commit(always().mkdir(scene / "a").write(scene / "none/f", b""))
    assert (raised.value.outcome.errno, scene.names()) == (errno.ENOENT, [])


def test_conditions_on_a_read_or_a_version_hold_until_that_changes(scene):
    scene.put("f", b"one")
    seen = scene.volume.read(scene / "f", 0, 1)
    tests = when(version_is(seen.version)), when(unchanged(seen)), when(equals(scene / "f", b"two")), always()
    with pytest.raises(Aborted):
        scene.commit(when(absent("")))
    assert scene.commit(*tests).alternative == 0
    scene.put("other", b"")
    assert scene.commit(*tests).alternative == 1
    scene.put("f", b"two")
    assert scene.commit(*tests).alternative == 2
    with pytest.raises(oceanfs.NoSuchVersion):
        scene.commit(when(version_is(oceanfs.Version(1, "0" * 64, 0))))


def test_compare_and_swap_from_three_devices_never_loses_an_increment(scene):
    path, rounds, start = scene / "counter", 12, scene.put("counter", b"0")

    def count_on(device):
        volume, won, aborts = scene.on(device), [], 0
        while len(won) < rounds:
            seen = volume.read(path, at=Where(min_number=start.number))
            try:
                change = when(unchanged(seen)).write(path, b"%d" % (int(seen.data) + 1))
                volume.commit(change.append(scene / "log", device.name.encode() + b"\n"), timeout_s=PATIENCE_S)
                won.append(int(seen.data) + 1)
            except Aborted:
                aborts += 1
        return won, aborts

    with ThreadPoolExecutor() as pool:
        results = list(pool.map(count_on, [scene.ann, scene.bob, scene.cat]))
    assert sorted(value for won, _ in results for value in won) == list(range(1, 3 * rounds + 1))
    assert sum(aborts for _, aborts in results) > 0
    counter, log = scene.on(scene.lee).select(path, scene / "log", at=Where(max_staleness_s=0))
    assert (int(counter.data), sorted(log.data.split())) == (3 * rounds, sorted([b"ann", b"bob", b"cat"] * rounds))


def test_transactions_made_offline_survive_a_crash_and_are_decided_in_order_where_they_commit(scene):
    scene.settle()
    volume, big = scene.on(scene.cat), os.urandom(MIB)
    with apart(scene.cat):
        claim = volume.submit(
            when(absent(scene / "seat")).write(scene / "seat", b"cat"), always().write(scene / "queue", big)
        )
        lines = [volume.submit(always().append(scene / "log", b"%d " % number)) for number in range(12)]
        with pytest.raises(oceanfs.Undecided) as raised:
            volume.commit(always().append(scene / "log", b"end"), timeout_s=0.05)
        scene.put("seat", b"ann")
        scene.cat.client.gc()
        scene.cat.kill()
        scene.cat.start()
        assert {volume.status(id).status for id in (claim, *lines)} == {"tentative"}
        assert volume.list(scene.top).entries == ()
    last = volume.wait(raised.value.id, timeout_s=PATIENCE_S)
    assert volume.status(claim).alternative == 1
    readings = scene.volume.select(scene / "seat", scene / "queue", scene / "log", at=last.version)
    assert [each.data for each in readings] == [b"ann", big, b"0 1 2 3 4 5 6 7 8 9 10 11 end"]


def test_another_device_decides_a_transaction_whose_author_has_gone(scene, tmp_path):
    scene.settle()
    with apart(scene.cat):
        scene.put("f", b"ann ")
        data = os.urandom(300_000)
        id = scene.on(scene.cat).submit(when(absent(scene / "f")), always().append(scene / "f", data))
        scene.cat.client.create_bundle(tmp_path / "carried")
        scene.ann.client.apply_bundle(tmp_path / "carried")
        outcome = scene.volume.wait(id, timeout_s=PATIENCE_S)
        assert (outcome.alternative, scene.volume.read(scene / "f").data) == (1, b"ann " + data)
    assert scene.on(scene.cat).wait(id, timeout_s=PATIENCE_S) == outcome


def test_a_transaction_follows_what_was_just_written_to_the_mount(scene):
    (scene.ann.root / scene.top / "f").write_bytes(b"mount")
    assert scene.commit(when(equals(scene / "f", b"mount")).remove(scene / "f")).alternative == 0


def test_an_offline_edit_merges_with_a_transaction_as_an_edit_of_the_same_file(scene):
    text, ours, theirs = b"a\nb\nc\nd\ne\n", b"A\nb\nc\nd\ne\n", b"a\nb\nc\nd\nE\n"
    names = "in-place", "renamed-over", "made-again"
    for name in names:
        scene.put(name, text)
    scene.settle()
    with apart(scene.bob):
        for name in names:
            (scene.bob.root / scene.top / name).write_bytes(theirs)
        changes = always().write(scene / "in-place", ours).remove(scene / "made-again")
        changes = changes.write(scene / "made-again", ours).write(scene / "tmp", ours)
        scene.commit(changes.rename(scene / "tmp", scene / "renamed-over"))
    settle(scene.ann, scene.bob)
    assert scene.names() == sorted(names)
    assert {scene.volume.read(scene / name).data for name in names} == {b"A\nb\nc\nd\nE\n"}
    assert scene.ann.client.fsck().clean


def test_a_source_that_fails_midway_submits_nothing(scene):
    class Failing(io.BytesIO):
        def read(self, size):
            return super().read(size) or 1 / 0

    with pytest.raises(ZeroDivisionError):
        scene.commit(always().write(scene / "f", Failing(bytes(3 * MIB))))
    scene.put("after", b"")
    assert scene.names() == ["after"]


def test_a_transaction_at_the_limits_commits_and_one_past_them_is_refused(scene):
    def making(count, name=""):
        changes = always()
        for number in range(count):
            changes = changes.write(scene / f"{name}{number}", b"x")
        return changes

    assert scene.commit(*[when(absent(""))] * 63, making(1000 - 63)).alternative == 63
    assert len(scene.names()) == 1000 - 63
    for alternatives in (
        [always()] * 65,
        [making(1001)],
        [making(400, "n" * 200)],
        [when(equals("f", bytes(MIB + 1)))],
    ):
        with pytest.raises(oceanfs.TooLarge):
            scene.commit(*alternatives)


def test_a_transaction_that_makes_no_sense_is_refused(scene):
    file = io.BytesIO(b"once")
    for attempt in (
        scene.commit,
        lambda: scene.commit([always()]),
        lambda: scene.commit(always().write("a", file), always().write("b", file)),
        lambda: scene.commit(always().write(scene / "f", io.StringIO("text"))),
        lambda: always().write("f", "text"),
        lambda: always().chmod("f", 0o100644),
        lambda: always().truncate("f", -1),
        lambda: always().symlink("f", "t" * 4096),
        lambda: when(True),
        lambda: unchanged(scene.volume.stat(scene.top)),
        lambda: version_is(3),
    ):
        with pytest.raises(oceanfs.Invalid):
            attempt()
    assert scene.names() == []


def test_sync_of_a_path_waits_for_the_transactions_that_touch_it(scene):
    scene.settle()
    volume, client = scene.on(scene.cat), scene.cat.client
    with apart(scene.cat):
        id = volume.submit(always().mkdir(scene / "a").write(scene / "a/f", b"x").rename(scene / "a", scene / "b"))
        for path in (scene.top, scene / "a/f", scene / "b", scene / "b/f", ""):
            with pytest.raises(oceanfs.OceanError, match="waiting for this device's changes"):
                client.sync(path, timeout_s=0.1)
        with pytest.raises(oceanfs.OceanError, match="waiting for a majority"):
            client.sync(scene / "ab", timeout_s=0.3)
    client.sync(scene / "b/f", timeout_s=PATIENCE_S)
    assert volume.status(id).status == "committed"


@pytest.mark.parametrize(("pause_s", "size_bytes", "pieces"), [(59, MIB, 100), (61, MIB, 0), (7, 1, 8)])
async def test_an_upload_that_stalls_or_trickles_is_given_up(autojump_clock, pause_s, size_bytes, pieces):
    async def slowly():
        await trio.sleep(pause_s)
        return bytes(size_bytes)

    source = paced(slowly)
    for _ in range(pieces):
        assert len(await source()) == size_bytes
    if pieces < 100:
        with pytest.raises(oceanfs.TimedOut, match="not submitted"):
            await source()
