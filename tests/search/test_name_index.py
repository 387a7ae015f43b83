"""The index changes no answer, follows the versions that are kept, and is built again whenever it is in doubt."""

import os
import shutil
import sqlite3
from contextlib import closing
from random import Random

import pytest
import trio

from oceanfs.api.history import ReadLog
from oceanfs.api.purge import PurgePath
from oceanfs.api.search import FindNames
from oceanfs.commands.history import log, trail_changes
from oceanfs.commands.history.last_state import last_state
from oceanfs.commands.history.purging import purge_path
from oceanfs.search import database, name_index, version_rows
from oceanfs.search.name_index import NameIndex
from oceanfs.search.tables import LAST_NUMBER
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.inode import ROOT, Link
from oceanfs.volume.records import Records
from testkit.lone_voter import context_of, found, running
from tests.search.searching import drop, find, make_history, paths_found, search


def kept_states(voter):
    numbers = voter.ledger.retained.numbers(0, voter.ledger.tip.number + 1)
    return {number: Records(voter.workspace.timeline.version(number).tree) for number in numbers}


def links_in(state):
    return {link for _, link in state.subtree(ROOT, Link(ROOT, b""))} - {Link(ROOT, b"")}


async def whole_log(voter, path):
    context, entries, version = context_of(voter.device), [], None
    while True:
        entries += (page := await log.read_log(context, ReadLog(os.fsdecode(path), version))).entries
        if (version := page.next_version) is None:
            return entries


async def indexed_links(voter):
    rows = await voter.device.name_index.database.use(lambda tables: tables.names_after(None, LAST_NUMBER))
    return {Link(row.parent, row.name) for row in rows}


def row_counts(path):
    with closing(sqlite3.connect(path)) as saved:
        return [saved.execute(f"SELECT count(*) FROM {each}").fetchone()[0] for each in ("names", "touched")]


@pytest.mark.parametrize("seed", range(4))
async def test_answers_are_those_of_a_walk_through_every_version(voter, monkeypatch, seed):
    chance, index = Random(seed), voter.device.name_index
    monkeypatch.setattr(version_rows, "STEP_DIFFERENCES", 5)
    for _ in range(2):
        await make_history(voter, chance, 20)
        await index.catch_up()
        drop(voter, chance.sample(range(voter.ledger.tip.number), voter.ledger.tip.number // 4))
    await index.catch_up()
    states = kept_states(voter)
    assert index.versions == list(states)
    assert await indexed_links(voter) == set().union(*map(links_in, states.values()))

    results = await find(voter, "")
    assert {each.path for each in results if not each.deleted} == set(voter.paths())
    assert all(states[each.version].find(os.fsencode(each.path)) for each in results)
    paths = sorted({state.path_at(link) for state in states.values() for link in links_in(state)})
    paths = chance.sample(paths, min(len(paths), 12))

    async def answers():
        lasts = [await last_state(voter.device, path) for path in paths]
        return [await whole_log(voter, path) for path in paths], [each and (each.version, each.path) for each in lasts]

    with monkeypatch.context() as patch:
        patch.setattr(trail_changes, "STEP_INODES", 1)  # so that every version counts as a large one
        quick = await answers()
    monkeypatch.setattr(NameIndex, "covers", lambda *_: False)
    monkeypatch.setattr(trail_changes._TrailInodes, "begin", lambda self: self.unlisted.append(None))
    assert quick == await answers()


async def test_the_log_of_a_path_reads_only_what_changed_it(voter, monkeypatch):
    for number in range(600):
        voter.put(f"bulk/{number}", b"")
    for number in range(30):
        voter.put("notes/plan" if number % 10 == 0 else "other", b"%d" % number)
        await voter.commit()
    await voter.device.name_index.catch_up()
    describe, described = trail_changes.Describer.describe, []
    monkeypatch.setattr(trail_changes.Describer, "describe", lambda *a: described.extend(a[1]) or describe(*a))
    for path in ("notes/plan", "notes"):
        assert [each.version for each in await whole_log(voter, path)] == [21, 11, 1]
    assert len(described) < 20


async def test_thinning_leaves_only_the_rows_of_kept_versions(voter, tmp_path):
    for number in range(30):
        voter.save_as_editor("steady", b"%d" % number)
        await voter.commit()
    await voter.device.name_index.catch_up()
    drop(voter, range(30))
    await voter.device.name_index.catch_up()
    assert row_counts(tmp_path / "names.db") == [1, 2]


@pytest.mark.parametrize("way", ["purge", "drop history"])
async def test_what_is_erased_leaves_the_file_without_anyone_asking(voter, tmp_path, nursery, way):
    nursery.start_soon(voter.device._purge_follower.run)
    nursery.start_soon(voter.device._past_keeper.run)
    voter.put("secret-name", b"")
    voter.put("harmless", b"")
    await voter.commit()
    voter.unlink("secret-name")
    await voter.commit()
    assert await paths_found(voter, "") == ["harmless", "secret-name"]
    held, file = voter.device.name_index.database, tmp_path / "names.db"
    await held.save()
    with closing(sqlite3.connect(file)) as saved:
        sealed = [each for (each,) in saved.execute("SELECT sealed FROM names")]
    assert len(sealed) == 2
    assert b"secret-name" not in file.read_bytes()
    revision = held.revision
    await (purge_path(context_of(voter.device), PurgePath("secret-name")) if way == "purge" else voter.drop_history())
    await held.changed.until(lambda: held.revision > revision)
    assert await paths_found(voter, "") == ["harmless"]
    assert not any(each in path.read_bytes() for each in sealed for path in tmp_path.glob("names.db*"))


async def test_any_damage_to_the_file_changes_no_answer(tmp_path):
    store, file, chance = tmp_path / "store", tmp_path / "names.db", Random(1)
    found(store)

    async def answers(voter):
        return {*await find(voter, "")}, await find(voter, "", directory=""), await whole_log(voter, "a")

    async with running(store, file) as voter:
        await make_history(voter, chance, 15)
        right = await answers(voter)
    sound = file.read_bytes()
    damaged = [b"", sound[: len(sound) // 2], chance.randbytes(len(sound))]
    for place in chance.sample([place for place, byte in enumerate(sound) if byte and place > 8192], 25):
        damaged.append(sound[:place] + bytes([sound[place] ^ 1 << chance.randrange(8)]) + sound[place + 1 :])
    for content in damaged:
        file.write_bytes(content)
        async with running(store, file) as voter:
            assert await answers(voter) == right
    async with running(store, file) as voter:
        await answers(voter)
        await voter.device.name_index.database.use(lambda tables: tables._database.execute("DROP TABLE names"))
        assert await answers(voter) == right


async def test_an_index_that_is_ahead_of_its_store_is_not_believed(tmp_path):
    store, file = tmp_path / "store", tmp_path / "names.db"
    found(store)
    shutil.copytree(store, tmp_path / "backup")
    for directory, name in ((store, "lost"), (tmp_path / "backup", "kept")):
        async with running(directory, file) as voter:
            voter.put(name, b"")
            await voter.commit()
            assert await paths_found(voter, "") == [name]


async def test_a_version_that_cannot_be_read_is_admitted_to_and_read_later(voter, monkeypatch):
    for name in ("early", "middle", "late"):
        voter.put(name, b"")
        await voter.commit()
        voter.unlink(name)
    await voter.commit()
    tree = NameIndex._tree

    def without_the_second(index, number):
        if number == 2:
            raise Unavailable
        return tree(index, number)

    with monkeypatch.context() as patch:
        patch.setattr(NameIndex, "_tree", without_the_second)
        results, coverage = await search(voter, FindNames(""))
    assert coverage.lacks_history
    assert "late" in {each.path for each in results}
    assert await paths_found(voter, "") == ["early", "late", "middle"]


async def test_a_search_that_does_not_wait_says_that_it_has_only_the_present(voter, monkeypatch):
    voter.put("here", b"")
    voter.put("gone", b"")
    await voter.commit()
    voter.unlink("gone")
    await voter.commit()
    monkeypatch.setattr(NameIndex, "catch_up", staticmethod(trio.sleep_forever))
    results, coverage = await search(voter, FindNames("e", waits=False))
    assert ([each.path for each in results], coverage.indexed_share) == (["here"], 0)


async def test_it_is_built_and_saved_with_nobody_asking(tmp_path, monkeypatch):
    for name in ("FIRST_REST_S", "REST_S"):
        monkeypatch.setattr(name_index, name, 0)
    found(tmp_path / "store")
    async with running(tmp_path / "store", tmp_path / "names.db") as voter:
        voter.put("file", b"")
        await voter.commit()
        await voter.device.name_index._changed.until(lambda: voter.device.name_index.covers(1))
    assert row_counts(tmp_path / "names.db")[0] == 1


async def test_it_leaves_a_disk_that_is_short_and_still_answers(voter, tmp_path, monkeypatch):
    voter.put("gone", b"")
    await voter.commit()
    await voter.device.name_index.catch_up()
    voter.unlink("gone")
    await voter.commit()
    monkeypatch.setattr(database, "ROOM_BYTES", 1 << 62)
    drop(voter, [0])
    assert await paths_found(voter, "") == ["gone"]
    assert not list(tmp_path.glob("names.db*"))
