"""`log PATH` follows a file through time, and names the devices that changed it."""

import shutil
import time
from pathlib import Path

import oceanfs
from oceanfs.api.history import ReadLog
from testkit.devices import Device, Fleet, Pair, apart, run, settle, wait_for

PERIOD_S = 3


def append(path: Path, text: str) -> None:
    with path.open("a") as file:
        file.write(text)


def story(device: Device, path: Path) -> list[str]:
    """Oldest first, with paths from the test's own directory. A step that took two versions is told once."""
    steps = [
        " ".join([entry["device"], change["change"], change["path"].partition("/")[2]])
        for entry in reversed(device.json("log", path))
        for change in entry["changes"]
    ]
    return list(dict.fromkeys(steps))


def test_a_file_is_followed_through_a_rename_and_a_save(pair: Pair) -> None:
    for step in (
        lambda: (pair.here / "draft").write_text("one\n"),
        lambda: append(pair.there / "draft", "two\n"),
        lambda: (pair.here / "draft").rename(pair.here / "final"),
        lambda: run("sed", "-i", "s/one/1/", pair.here / "final"),
        lambda: (pair.there / "draft").write_text("another file"),
    ):
        step()
        pair.settle()
    for device, top in ((pair.ann, pair.here), (pair.bob, pair.there)):
        told = story(device, top / "final")
        assert told[0] == "ann added draft" and "bob added draft" not in told
        assert told.index("bob modified draft") < told.index("ann renamed final") < len(told) - 1
    entries = list(pair.bob.client.log(f"{pair.here.name}/final"))
    (edit,) = (entry for entry in entries if entry.device == "bob")
    assert (Path(entries[0].path).name, Path(edit.path).name) == ("final", "draft")
    from_midway = pair.ann.client.call(ReadLog(f"{pair.here.name}/final", edit.version))
    assert from_midway.entries[0] == edit


def test_a_directory_and_its_files_are_followed_through_its_rename(pair: Pair) -> None:
    (pair.here / "Letters").mkdir()
    for step in (
        lambda: [(pair.here / "Letters" / name).touch() for name in ("f", "gone")],
        lambda: append(pair.there / "Letters/f", "bob"),
        (pair.there / "Letters/gone").unlink,
        lambda: (pair.here / "Letters").rename(pair.here / "Post"),
        lambda: (pair.here / "Letters/f").mkdir(parents=True),
    ):
        step()
        pair.settle()
    assert story(pair.ann, pair.here / "Post")[-3:] == [
        "bob modified Letters/f",
        "bob removed Letters/gone",
        "ann renamed Post",
    ]
    assert story(pair.ann, pair.here / "Post/f")[-2:] == ["bob modified Letters/f", "ann renamed Post"]
    assert story(pair.ann, pair.here / "Post/gone")[-2:] == ["bob removed Letters/gone", "ann renamed Post"]


def test_a_rename_that_has_not_committed_is_followed(pair: Pair) -> None:
    (pair.here / "old").touch()
    pair.settle()
    with apart(pair.bob):
        (pair.there / "old").rename(pair.there / "new")
        assert story(pair.bob, pair.there / "new")[0] == "ann added old"


def test_thinned_history_names_who_made_each_change_even_to_a_newcomer(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    (ann.root / "dir").mkdir()
    for name in ("edited", "saved", "both", "renamed", "removed", "by-library", "dir/inner"):
        (ann.root / name).write_text("old\n")
    settle(ann, bob)
    first, period = ann.sync(), time.time() // PERIOD_S
    wait_for(lambda: time.time() // PERIOD_S > period, "a period to end, so that this version is kept")
    with apart(bob):
        (ann.root / "renamed").rename(ann.root / "new-name")
        (ann.root / "removed").unlink()
        shutil.rmtree(ann.root / "dir")
        append(ann.root / "edited", "ann\n")
        append(ann.root / "both", "ann\n")
        run("sed", "-i", "s/old/new/", ann.root / "saved", bob.root / "both")
        oceanfs.open(ann.state).commit(oceanfs.always().write("by-library", b"new"))
        append(bob.root / "busy", "bob\n")
    settle(ann, bob)
    append(bob.root / "busy", "again\n")
    settle(ann, bob)
    written_s = time.time()
    wait_for(lambda: time.time() > written_s + 1, "the versions to be old enough to go")
    ann.client.set_retention(f"all:1s {PERIOD_S}s:forever")
    carol = fleet.invited(ann, "carol")
    settle(ann, bob, carol)
    expected = {name: {"ann"} for name in ("edited", "saved", "new-name", "removed", "dir", "by-library")}
    for device in (ann, bob, carol):
        for name, authors in (expected | {"both": {"ann", "bob"}, "busy": {"bob"}}).items():
            entries = [entry for entry in device.client.log(name) if entry.version > first]
            assert {each for entry in entries for each in entry.device.split(",")} == authors, name
            assert not any(each.uncertain for entry in entries for each in entry.authors)
    assert any(first <= entry.since < entry.version - 1 for entry in carol.client.log())
    assert "  renamed    renamed -> new-name" in carol.ctl("log", "new-name").stdout
