"""What a search lists, and what a file's own versions are."""

import os
import unicodedata

import pytest

from oceanfs.api.search import FindNames, ListFileVersions
from oceanfs.commands.history.file_versions import list_file_versions
from oceanfs.commands.history.last_state import last_state
from oceanfs.search.patterns import NamePattern
from testkit.lone_voter import context_of
from tests.search.searching import drop, find, paths_found, search


@pytest.mark.parametrize(
    ("words", "name", "matches"),
    [
        ("beach", "2025 Beach.png", True),
        ("4242", "IMG_4242.png", True),
        ("beach 2025", "2025 Beach.png", True),
        ("beach 2024", "2025 Beach.png", False),
        ("été", unicodedata.normalize("NFD", "ÉTÉ.txt"), True),
        (unicodedata.normalize("NFD", "Été"), "l'été", True),
        ("?t?", unicodedata.normalize("NFD", "été"), True),
        ("STRASSE", "Straße", True),
        ("istanbul", "İstanbul", True),
        ("KIRMIZI", "k\u0131rm\u0131z\u0131", True),
        ("*.PNG", "a.png", True),
        ("*.png", "a.png.txt", False),
        ("2025 b*", "2025 Beach.png", True),
        ("[draft]", "plan [draft].txt", True),
        ("[z-a]", "m", False),
        ("%", "anything", False),
        ("caf\udce9", "CAF\udce9.txt", True),
        ("*a" * 40 + "b", "a" * 255, False),
    ],
)
def test_names_match(words, name, matches):
    assert NamePattern(words).matches_name(os.fsencode(name)) is matches


async def test_each_path_is_listed_once_as_it_is_or_last_was(voter):
    for name in ("kept", "saved", "deleted", "renamed", "moved", "waiting"):
        voter.put(f"trip/x-{name}", b"1")
    await voter.commit()
    for name in ("saved", "deleted"):
        voter.save_as_editor(f"trip/x-{name}", b"22")
    await voter.commit()
    voter.unlink("trip/x-deleted")
    voter.rename("trip/x-renamed", "trip/other")
    voter.rename("trip/x-moved", "x-moved")
    await voter.commit()
    await voter.device.name_index.catch_up()
    voter.unlink("trip/x-waiting")
    voter.put("x-new", b"")
    found = {each.path: each for each in await find(voter, "x-")}
    assert {path: each.deleted for path, each in found.items()} == {
        **dict.fromkeys(["trip/x-kept", "trip/x-saved", "x-moved", "x-new"], False),
        **dict.fromkeys(["trip/x-deleted", "trip/x-renamed", "trip/x-waiting"], True),
    }
    deleted = found["trip/x-deleted"]
    assert (deleted.version, deleted.size_bytes, deleted.removal.by.devices) == (2, 2, ("solo",))
    assert (found["trip/x-renamed"].removal.moved_to, found["x-new"].version) == ("trip/other", None)
    assert await paths_found(voter, "x-", deleted_only=True) == ["trip/x-deleted", "trip/x-waiting"]
    assert await paths_found(voter, "TRIP/ved") == ["trip/x-saved"]
    some, coverage = await search(voter, FindNames("x-", limit=6))
    assert (len(some), coverage.has_more) == (6, True)
    assert len(await find(voter, "x-", limit=7)) == 7


async def test_a_directorys_deleted_files_follow_its_rename_and_include_its_predecessors(voter):
    async def deleted_from(directory):
        return sorted(each.removal.place for each in await find(voter, "", directory=directory))

    for path in ("a/first", "a/below/deep", "a/stays"):
        voter.put(path, b"")
    await voter.commit()
    voter.unlink("a/first")
    voter.remove_tree("a/below")
    await voter.commit()
    voter.rename("a", "b")
    await voter.commit()
    assert await deleted_from("b") == ["b/below", "b/first"]
    assert await deleted_from("a") == await deleted_from("") == []
    voter.remove_tree("b")
    await voter.commit()
    voter.mkdir("b")
    await voter.commit()
    assert "b/stays" in await deleted_from("b")


@pytest.mark.parametrize("history", ["committed", "thinned", "waiting"])
async def test_a_deleted_file_is_listed_though_its_name_is_in_use_again(voter, history, monkeypatch):
    for name in ("reused", "saved", "same"):
        voter.put(f"a/{name}", b"old")
    await voter.commit()
    voter.unlink("a/reused")
    voter.unlink("a/same")
    await voter.commit()
    with monkeypatch.context() as patch:
        patch.setattr("oceanfs.volume.saves.SAVE_WINDOW_NS", -1)  # as if long after
        voter.put("a/reused", b"another")
        voter.put("a/same", b"old")
    voter.rename("a", "b")
    for data in (b"1", b"22"):
        if history != "waiting":
            await voter.commit()
        for name in ("reused", "saved"):
            voter.save_as_editor(f"b/{name}", data)
    if history == "thinned":
        await voter.commit()
        drop(voter, range(2, voter.ledger.tip.number))
    for listed in (await find(voter, "", deleted_only=True), await find(voter, "", directory="b")):
        (found,) = listed
        assert (found.removal.place, found.removal.is_reused, found.when) == ("b/reused", True, "1")
    past, ino = voter.workspace.locate_in_past(b"b/reused", found.when)
    assert past.path_of(ino) == b"a/reused"
    assert [each.deleted for each in await find(voter, "reused")] == [False]


async def test_a_rename_is_not_called_the_deletion_that_came_later(voter):
    for act in (lambda: voter.put("x", b"1"), lambda: voter.rename("x", "y"), lambda: voter.unlink("y")):
        act()
        await voter.commit()
    listed = await find(voter, "", deleted_only=True)
    assert [(each.path, each.removal.went_to) for each in listed] == [("y", None), ("x", "y")]


async def test_a_past_state_is_found_under_the_name_that_a_file_got_before_its_last_save(voter):
    voter.put("draft", b"1")
    await voter.commit()
    voter.rename("draft", "final")
    voter.save_as_editor("final", b"22")
    past, ino = voter.workspace.locate_in_past(b"final", "1")
    assert past.path_of(ino) == b"draft"


async def test_a_files_versions_are_the_same_from_whichever_of_them_one_starts(voter):
    async def versions_of(path, when):
        request, rows = ListFileVersions(path, when), []
        while True:
            rows += (page := await list_file_versions(context_of(voter.device), request)).versions
            if page.next_version is None:
                return page.path_now, [(each.version, each.change, each.path, each.size_bytes) for each in rows]
            request = ListFileVersions(path, when, page.next_version)

    for act in (
        lambda: voter.put("old/draft", b"1"),
        lambda: voter.put("unrelated", b""),
        lambda: voter.save_as_editor("old/draft", b"22"),
        lambda: voter.rename("old/draft", "old/final"),
        lambda: voter.rename("old", "new"),
        lambda: voter.put("new/final", b"333"),
    ):
        act()
        await voter.commit()
    right = [
        (6, "modified", "new/final", 3),
        (5, "renamed", "new/final", 2),
        (4, "renamed", "old/final", 2),
        (3, "modified", "old/draft", 2),
        (1, "added", "old/draft", 1),
    ]
    assert await versions_of("new/final", None) == await versions_of("old/draft", "2") == ("new/final", right)
    voter.unlink("new/final")
    await voter.commit()
    right.insert(0, (7, "removed", "new/final", None))
    assert await versions_of("old/draft", "1") == (None, right)
    drop(voter, [0, 1])
    assert await versions_of("old/draft", "2") == (None, [*right[:-1], (2, "kept", "old/draft", 1)])


async def test_what_only_a_snapshot_still_has_is_found_as_it_last_was(voter):
    for name, data in (("older", b"1"), ("newer", b"22")):
        voter.put("letter", data)
        await voter.commit()
        voter.workspace.create_snapshot(name)
        await voter.commit()
    voter.unlink("letter")
    await voter.commit()
    drop(voter, range(voter.ledger.tip.number))
    voter.put("later", b"")
    await voter.commit()
    for (found,) in (await find(voter, "letter"), await find(voter, "", directory="")):
        assert (found.version, found.when, found.size_bytes, found.removal.by.devices) == (None, "newer", 2, ("solo",))
    assert (await last_state(voter.device, b"letter")).when == "newer"
