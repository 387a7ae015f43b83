"""log, diff, restore, snapshot."""

import json
import os
from pathlib import Path

import pytest

from testkit.devices import Device, Pair, run
from tests.trees import ODD_NAMES, texts


def test_log_says_who_changed_a_file_under_each_of_its_names(pair: Pair) -> None:
    (pair.here / "old").write_text("1")
    pair.settle()
    (pair.there / "old").rename(pair.there / "new")
    pair.settle()
    (pair.here / "new").write_text("2")
    (pair.here / "unrelated").touch()
    pair.settle()
    entries, name = pair.bob.json("log", pair.there / "new"), pair.here.name
    steps = [(entry["device"], change["change"]) for entry in entries for change in entry["changes"]]
    assert list(dict.fromkeys(steps))[:2] == [("ann", "modified"), ("bob", "renamed")]
    assert steps[-1] == ("ann", "added")
    assert set(entries[0]) >= {"version", "vguid", "time", "device", "changes"}
    text = pair.bob.ctl("log", f"{name}/new").stdout
    assert f"{name}/old -> {name}/new" in text and "unrelated" not in text


def test_log_goes_back_to_the_founding_and_takes_a_limit(pair: Pair) -> None:
    assert pair.ann.ctl("log").stdout.splitlines()[-1] == "  ann made the volume"
    assert [entry["version"] for entry in pair.ann.json("log", "-n", "1")] == [pair.ann.status().version]


def test_log_says_so_when_a_version_changed_no_file(solo: Device, folder: Path) -> None:
    solo.sync()
    os.utime(folder)
    solo.sync()
    assert solo.ctl("log", "-n", "1").stdout.splitlines()[1:] == ["  no file changed"]


def test_the_time_in_a_log_names_that_version(solo: Device, folder: Path) -> None:
    for text in ("first", "second"):
        (folder / "file").write_text(text)
        solo.sync()
    for entry in solo.client.log(f"{folder.name}/file"):
        assert solo.client.diff(str(entry.version), f"@{entry.time}") == ()


def test_diff_names_each_kind_of_change_up_to_now(solo: Device, folder: Path) -> None:
    for name in ("attributes", "modified", "removed", "was"):
        (folder / name).write_text(name)
    version = str(solo.sync())
    (folder / "added").touch()
    (folder / "attributes").chmod(0o700)
    (folder / "modified").write_text("changed")
    (folder / "removed").unlink()
    (folder / "was").rename(folder / "renamed")
    changes = solo.json("diff", version)
    kinds = ["added", "attributes", "modified", "removed", "renamed"]
    assert [(change["change"], change["path"]) for change in changes] == [(k, f"{folder.name}/{k}") for k in kinds]
    backwards = solo.ctl("diff", str(solo.sync()), version, "--path", folder / "added")
    assert backwards.stdout.split() == ["removed", f"{folder.name}/added"]


def test_odd_names_are_exact_in_json_and_harmless_in_text(solo: Device, folder: Path) -> None:
    version = str(solo.sync())
    for name in ODD_NAMES:
        (folder / name).touch()
    solo.sync()
    changes = json.loads(solo.ctl("diff", version, "--json").stdout.encode())
    assert {Path(change["path"]).name for change in changes} == set(ODD_NAMES)
    ascii_only = {**solo.environment, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for environment in (solo.environment, ascii_only):
        lines = solo.ctl("diff", version, env=environment).stdout.splitlines()
        assert len(set(lines)) == len(ODD_NAMES) and all(line.isprintable() for line in lines)
        for name in (ODD_NAMES[0], "caf\u00e9"):
            assert solo.ctl("log", folder / name, env=environment).stdout.count("added") == 1


def test_a_restore_is_a_new_version_that_can_be_undone(solo: Device, folder: Path) -> None:
    (folder / "file").write_text("first")
    first = solo.sync()
    (folder / "file").write_text("second")
    second = solo.sync()
    solo.ctl("restore", folder / "file", "--at", str(first))
    assert texts(folder) == {"file": "first"}
    assert solo.sync() > second
    solo.ctl("restore", folder, "--at", str(second))
    assert texts(folder) == {"file": "second"}


def test_a_snapshot_is_made_listed_and_deleted(solo: Device, folder: Path) -> None:
    (folder / "file").write_text("then")
    version, name = solo.sync(), os.fsdecode(b"caf\xe9 ") + folder.name
    (folder / "file").write_text("now")
    solo.ctl("snapshot", "create", name, "--at", str(version))
    assert texts(folder / ".snapshots" / name) == {"file": "then"}
    assert {each["name"]: each["version"] for each in solo.json("snapshot", "list")}[name] == version
    assert f"caf\\xe9 {folder.name}" in solo.ctl("snapshot", "list").stdout
    assert "already" in solo.refusal("snapshot", "create", name)
    solo.ctl("snapshot", "delete", name)
    assert not (folder / ".snapshots" / name).exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("diff", "99999999"), "no version 99999999"),
        (("diff", "@soon"), "not a time"),
        (("diff", "@2026-02-30"), "calendar has no 2026-02-30"),
        (("diff", "2026-13-01"), "nor does the calendar have 2026-13-01"),
        (("diff", "2h"), "write '@2h-ago'"),
        (("diff", "last week"), "write '@1week-ago'"),
        (("diff", "@1999-01-01"), "did not exist"),
        (("diff", "f" * 12), "start with"),
        (("diff", "n" * 5000), "no snapshot"),
        (("restore", "never-was", "--at", "0"), "There is no '/never-was'"),
        (("snapshot", "create", "42"), "would read as a version"),
        (("snapshot", "create", "a/b"), "cannot be a directory's name"),
        (("snapshot", "delete", "never-was"), "no snapshot named"),
    ],
    ids=lambda value: "-".join(value)[:30] if isinstance(value, tuple) else "",
)
def test_a_wrong_state_or_name_is_refused(solo: Device, arguments: tuple[str, ...], cause: str) -> None:
    version = solo.sync()
    assert cause in solo.refusal(*arguments)
    assert solo.sync() == version


def test_a_reader_that_has_had_enough_causes_no_error(solo: Device) -> None:
    assert run("sh", "-c", '"$@" | true', "sh", *solo.command("log")).stderr == ""


def test_a_diff_longer_than_a_page_is_whole_and_in_order(solo: Device, folder: Path) -> None:
    before = solo.sync()
    for number in range(600):
        (folder / str(number)).touch()
    assert [change.path for change in solo.client.diff(str(before))] == sorted(f"{folder.name}/{n}" for n in range(600))


def test_a_time_needs_no_at_sign_unless_a_snapshot_has_that_name(solo: Device, folder: Path) -> None:
    (folder / "file").write_text("first")
    solo.client.create_snapshot("today")
    (folder / "file").write_text("second")
    solo.sync()
    assert [each["change"] for each in solo.json("diff", "today", "--path", folder / "file")] == ["modified"]
    solo.client.delete_snapshot("today")
    assert solo.json("diff", "today", "--path", folder) == []
    assert "3 April or 4 March" in solo.refusal("restore", folder, "--at", "03/04/2026")
