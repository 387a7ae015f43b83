"""import and export."""

import os
from pathlib import Path

import pytest

from oceanfs import OceanError
from testkit.devices import Device, Fleet
from tests.trees import describe, grow_awkward_tree, grow_tree, names, texts


def test_a_tree_goes_in_and_out_with_no_mount_and_loses_nothing(fleet: Fleet, tmp_path: Path) -> None:
    ann, source = fleet.device("ann").init(), grow_awkward_tree(grow_tree(tmp_path / "source", 150))
    if os.geteuid() == 0:
        os.chown(source / "case", 1234, 5678)
        (source / "case").chmod(0o6755)
    expected = describe(source)
    report = ann.json("import", source)
    assert (report["entries"], report["skipped"]) == (len(expected) + 1, [])
    ann.ctl("export", "/", tmp_path / "out")
    assert describe(tmp_path / "out") == expected
    assert (tmp_path / "out/sparse").stat().st_blocks * 512 < 1 << 20
    assert describe(ann.mount().root) == expected


def test_overwrite_replaces_files_and_keeps_the_rest(solo: Device, folder: Path, tmp_path: Path) -> None:
    for name in ("kept", "replaced"):
        (folder / name).write_text("old")
    for name in ("replaced", "added"):
        (tmp_path / name).write_text("new")
    assert not (folder / "added").exists()
    solo.ctl("import", tmp_path, folder, "--overwrite")
    assert texts(folder) == {"kept": "old", "replaced": "new", "added": "new"}


def test_importing_twice_gives_what_importing_once_does(solo: Device, folder: Path, tmp_path: Path) -> None:
    source = grow_awkward_tree(tmp_path / "source")
    solo.client.import_tree(source, folder.name)
    os.utime(source / "linked", ns=(1, 2))
    solo.client.import_tree(source, folder.name)
    assert describe(folder) == describe(source)


def test_one_file_goes_into_a_directory_or_under_a_new_name(solo: Device, folder: Path, tmp_path: Path) -> None:
    (tmp_path / "file").write_text("alone")
    solo.ctl("import", tmp_path / "file", folder)
    solo.client.import_tree(tmp_path / "file", f"{folder.name}/made/on/the/way")
    assert texts(folder) == {"file": "alone", "made/on/the/way": "alone"}
    solo.client.export_tree(f"{folder.name}/made/on/the/way", tmp_path)
    solo.client.export_tree(f"{folder.name}/file", tmp_path / "new/name")
    assert texts(tmp_path) == {"file": "alone", "way": "alone", "new/name": "alone"}


def test_import_says_what_it_left_out_and_copies_the_rest(solo: Device, folder: Path, tmp_path: Path) -> None:
    (folder / "clash").mkdir()
    for name in (".snapshots", "clash", "fine"):
        (tmp_path / name).write_text(name)
    remarks = solo.ctl("import", tmp_path, folder, code=1).stderr
    assert ".snapshots (that name is reserved)" in remarks and "clash (the volume has a directory" in remarks
    assert texts(folder) == {"fine": "fine"}


def test_import_of_a_directory_that_holds_the_device_leaves_out_its_key_and_mount(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.home / "letter").write_text("mine")
    skipped = ann.client.import_tree(ann.home).skipped
    assert {each.path for each in skipped} == {str(ann.state), str(ann.root)}
    assert texts(ann.root) == {"letter": "mine"}


def test_export_can_copy_an_earlier_state(solo: Device, folder: Path, tmp_path: Path) -> None:
    (folder / "file").write_text("then")
    version = str(solo.sync())
    (folder / "file").write_text("now")
    solo.ctl("export", folder, tmp_path / "then", "--at", version)
    solo.client.export_tree(folder.name, tmp_path / "now")
    assert texts(tmp_path) == {"then/file": "then", "now/file": "now"}


def test_export_overwrites_nothing(solo: Device, folder: Path, tmp_path: Path) -> None:
    (folder / "file").write_text("theirs")
    (tmp_path / "file").write_text("mine")
    for path in (folder, folder / "file"):
        assert "already exists" in solo.refusal("export", path, tmp_path)
    assert texts(tmp_path) == {"file": "mine"}


def test_a_file_that_does_not_fit_is_named_and_does_not_look_whole(
    solo: Device, folder: Path, small_disk: Path
) -> None:
    (small_disk / "ballast").write_bytes(bytes(23 << 20))
    (folder / "large").write_bytes(os.urandom(3 << 20))
    assert "large (No space left" in solo.ctl("export", folder, small_disk / "out", code=1).stderr
    assert (small_disk / "out/large").stat().st_size < 3 << 20


def test_a_copy_from_nowhere_or_into_itself_is_refused(solo: Device, folder: Path, tmp_path: Path) -> None:
    assert "No such file" in solo.refusal("import", tmp_path / "missing", folder / "new")
    assert "There is no" in solo.refusal("export", folder / "missing", tmp_path / "out")
    assert "inside this volume" in solo.refusal("import", folder, "elsewhere")
    assert "inside this volume" in solo.refusal("export", "/", folder / "out")
    with pytest.raises(OceanError, match="cannot be a name"):
        solo.client.import_tree(tmp_path, f"{folder.name}/new/.snapshots")
    with pytest.raises(OceanError, match="No such file"):
        solo.client.import_tree(tmp_path / "missing", f"{folder.name}/new/inner")
    assert (names(folder), names(tmp_path)) == ([], [])
