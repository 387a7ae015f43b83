"""`find` on real devices of each kind."""

import os
import unicodedata

from testkit.archives import stored_bytes
from testkit.devices import Fleet, Pair, settle, wait_for


def test_what_another_device_deleted_is_found_and_read_back(pair: Pair) -> None:
    name = unicodedata.normalize("NFD", "Été\x1b[31m à Zanzibar.txt")
    for content in ("first", "last"):
        (pair.here / name).write_text(content)
        pair.settle()
    (pair.there / name).unlink()
    pair.settle()
    (pair.here / "zanzibar été").mkdir()

    live, gone = pair.ann.json("find", "ZANZIBAR", "été")
    assert (live["path"], live["deleted"]) == (f"{pair.here.name}/zanzibar été", False)
    assert (gone["deleted"], gone["removal"]["by"]["devices"]) == (True, ["bob"])
    assert (pair.ann.root / ".snapshots" / str(gone["version"]) / gone["path"]).read_text() == "last"
    (line,) = pair.ann.ctl("find", "*zanzi*.TXT", "--deleted").stdout.splitlines()
    assert "\\x1b[31m" in line and line.endswith(f"by bob; last in version {gone['version']})")
    assert "No name matches 'timbuktu'" in pair.ann.ctl("find", "timbuktu").stderr


def test_a_lazy_device_fetches_no_content_and_a_keyless_one_keeps_no_index(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    for name in ("film-1", "film-2"):
        (ann.root / name).write_bytes(os.urandom(1 << 20))
        ann.sync()
    (ann.root / "film-1").unlink()
    ann.sync()
    lazy, bob = fleet.lazy(ann, "lazy"), fleet.invited(ann, "bob", voter=False)
    settle(ann, lazy, bob)

    lazy.go_offline()
    wait_for(lambda: not lazy.connected(), "the lazy device to be alone")
    partial = lazy.ctl("find", "film", code=1)
    assert partial.stdout == "film-2\n" and "Part of the history was not searched" in partial.stderr
    lazy.go_online()
    wait_for(lazy.connected, "the lazy device to connect")
    for device in (lazy, bob):
        assert [(each.path, each.deleted) for each in device.client.find("film")] == [
            ("film-2", False),
            ("film-1", True),
        ]
    assert stored_bytes(lazy) < 1 << 20

    assert (bob.state / "names.db").stat().st_mode & 0o777 == 0o600
    ann.ctl("members", "set", "bob", "--role", "storage")
    wait_for(lambda: not list(bob.state.glob("names.db*")), "the index to go")
    wait_for(lambda: bob.log().count("serving") == 2, "bob to start anew")
    assert "storage device" in bob.refusal("find", "film")
