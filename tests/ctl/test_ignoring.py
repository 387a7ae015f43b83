"""ignore."""

import json

import pytest


@pytest.fixture
def ann(pair):
    yield pair.ann
    (pair.ann.state / "ignore").unlink(missing_ok=True)


def test_patterns_hold_at_once_whether_added_by_command_or_by_hand(pair, ann):
    (pair.here / "old.o").touch()
    ann.ctl("ignore", "add", "*.o", "!keep.o", "build/")
    for name in ("new.o", "keep.o"):
        (pair.here / name).touch()
    file = ann.state / "ignore"
    file.write_bytes((file.read_text() + "*.swp\r\n").encode("utf-16"))
    (pair.here / "a.swp").touch()
    pair.settle()
    assert sorted(path.name for path in pair.there.iterdir()) == ["keep.o", "old.o"]

    names = "old.o", "new.o", "keep.o", "build/x/keep.o", "build", "other"
    verdicts = ann.json("ignore", "check", *(pair.here / name for name in names))
    assert [(each["ignored"], each["matches"], each["pattern"] and each["pattern"]["line"]) for each in verdicts] == [
        (False, True, 1),
        (True, True, 1),
        (False, False, 2),
        (True, True, 3),
        (False, False, None),
        (False, False, None),
    ]

    ann.ctl("ignore", "remove", "*.o")
    (pair.here / "later.o").touch()
    pair.settle()
    assert (pair.there / "later.o").exists()
    assert "ignored, since" in ann.ctl("ignore", "check", pair.here / "new.o").stdout
    assert [each["pattern"] for each in ann.json("ignore", "list")] == ["!keep.o", "build/", "*.swp"]


def test_a_bad_pattern_adds_nothing_and_one_in_the_file_can_be_removed(ann):
    assert "not closed" in ann.refusal("ignore", "add", "fine", "[oops")
    assert "write '/build'" in ann.refusal("ignore", "add", ann.root / "build")
    assert not (ann.state / "ignore").exists()
    (ann.state / "ignore").write_text("fine\n[oops\n")
    assert "ignore, line 2" in ann.refusal("ignore")
    ann.ctl("ignore", "remove", "[oops")
    assert (ann.state / "ignore").read_text() == "fine\n"


def test_settings_outside_ascii_hold_in_an_ascii_locale(fleet):
    ann = fleet.device("ann").init()
    ascii_only = {**ann.environment, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    ann.ctl("ignore", "add", "caf\u00e9*")
    for key in ("ignore", "no_text_merge", "lease_paths"):
        ann.ctl("config", key, "\u65e5\u8a18")
    ann.ctl("mount", ann.root, env=ascii_only)
    names = "caf\u00e9s", "\u65e5\u8a18", "cafes"
    for name in names:
        (ann.root / name).touch()
    verdicts = ann.ctl("ignore", "check", "--json", *(ann.root / name for name in names), env=ascii_only).stdout
    assert [each["ignored"] for each in json.loads(verdicts)] == [True, True, False]
