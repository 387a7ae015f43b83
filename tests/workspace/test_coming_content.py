"""A link that fails while a full device is catching up leaves it a whole, readable state."""

import random
from pathlib import Path

from oceanfs.volume.changes import inode_changes
from oceanfs.workspace import coming_content
from testkit.devices import Pair, apart, wait_for
from tests.merge.fleet import Fleet

SIZE_BYTES = 8 << 20
"""At the limit below this takes over two minutes, so it never arrives by itself during the test."""


def contents(directory: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_the_old_state_stays_and_can_be_worked_on_until_the_new_one_is_whole(pair: Pair) -> None:
    ann, bob, versions = pair.ann, pair.bob, []
    (pair.here / "photo").write_bytes(old := b"old" * 100)
    for text in ("first", "second", "third"):
        (pair.here / "notes").write_text(text)
        versions.append(str(ann.sync()))
    pair.settle()
    new = {"photo": random.randbytes(SIZE_BYTES), "new": random.randbytes(SIZE_BYTES)}
    with apart(bob):
        for name, data in new.items():
            (pair.here / name).write_bytes(data)
        version = ann.sync()
        ann.configure("upload_limit", "64K")
    try:
        wait_for(lambda: bob.status().version >= version, "bob to hear of the version")
        bob.ctl("restore", pair.there / "notes", "--at", versions[1])
        assert contents(pair.there) == {"photo": old, "notes": b"second"}
        bob.go_offline()
        (pair.there / "own").write_text("written meanwhile")
        bob.ctl("restore", pair.there / "notes", "--at", versions[0])
        own = {"notes": b"first", "own": b"written meanwhile"}
        assert contents(pair.there) == {"photo": old, **own}
    finally:
        ann.configure("upload_limit", "0")
        bob.go_online()
    pair.settle()
    assert contents(pair.here) == contents(pair.there) == new | own
    assert pair.conflicts(bob) == []


def test_only_new_files_outside_gits_directory_may_show_before_their_content(monkeypatch) -> None:
    device = Fleet(1).devices[0]
    for directory in ("site", "repo.git", "repo.git/objects", "repo.git/refs"):
        device.mkdir(directory)
    for path in ("edited", "saved", "site/page", "repo.git/HEAD"):
        device.put(path, b"old")
    device.publish()
    shown = device.working.base
    device.unlink("site/page")
    device.rmdir("site")
    device.mkdir("site")
    paths = ["edited", "site/page", "repo.git/objects/pack", "small", "large"]
    for number, path in enumerate(paths):
        device.put(path, random.Random(path).randbytes(1000 + number))
    device.save_as_editor("saved", random.Random().randbytes(2000))
    device.publish()
    coming = device.working.base

    monkeypatch.setattr(coming_content._LackingContent, "_is_here", lambda _, content: not content.ref)
    monkeypatch.setattr(coming_content, "MAX_AWAITED_NEW_BYTES", 1500)
    lacking = coming_content._LackingContent(shown, coming)
    lacking.note(list(inode_changes(shown, coming, 1)))
    assert sorted(lacking.awaited().values()) == [1000, 1001, 1002, 1003, 2000]
