"""Commands on a folder that has a shared directory in it, and on that directory's history from before the share."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest

from oceanfs import Client, NotAllowed, Volume, always
from oceanfs.api.call import _ended
from oceanfs.api.nesting import Share, Unshare
from oceanfs.ctl.target import CommandTarget
from oceanfs.errors import OceanError
from oceanfs.ledger.token import parse_token
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.folder_list import find_folder, list_folders
from testkit.devices import Device, Fleet, apart, wait_for
from tests.nesting.nested import has_hidden_copy
from tests.trees import texts, write

BEFORE = {"plan": "first", "secret": "mine", "sub/old name": "kept"}


@dataclass(frozen=True)
class Scene:
    """Ann has shared work/project with gus. `early` is a version of her own folder from before."""

    ann: Device
    gus: Device
    early: int
    token_name: str

    @property
    def project(self) -> Path:
        return self.ann.root / "work/project"

    @property
    def nested(self) -> Client:
        return Client(StateDirectory(self.ann.state).nested_states()[0].path)


@pytest.fixture(scope="module")
def _scene(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[tuple[Fleet, Scene]]:
    with closing(Fleet(tmp_path_factory.mktemp("nested"))) as fleet:
        (ann,) = fleet.mounted("ann")
        (project := ann.root / "work/project").joinpath("sub").mkdir(parents=True)
        (ann.root / "work/diary").write_text("private")
        for name, text in BEFORE.items():
            (project / name).write_text(text)
        early = ann.sync()
        ann.client.create_snapshot("before")
        (project / "secret").unlink()
        token = ann.client.call(Share("work/project"))
        gus = fleet.device("gus").join(token).mount()
        wait_for(lambda: not has_hidden_copy(ann, "work/project"), "the hidden copy to go")
        (project / "plan").write_text("second")
        (project / "sub/old name").rename(project / "sub/new name")
        ann.sync()
        ann.client.create_snapshot("after")
        (project / "notes").write_text("late")
        ann.sync(), gus.sync()
        yield fleet, Scene(ann, gus, early, parse_token(token).name)


@pytest.fixture
def scene(_scene: tuple[Fleet, Scene], tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Scene]:
    for name in ("OCEANFS_STATE", "XDG_DATA_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    with _scene[0].watched():
        yield _scene[1]


def test_a_path_or_the_working_directory_leads_on_to_the_nested_folder(scene: Scene, monkeypatch) -> None:
    def place(target: CommandTarget, path: object) -> tuple[Path, str]:
        return target.state(path and str(path)).path, target.in_volume(path and str(path))

    top, inner = scene.ann.state, scene.nested.state
    for target in (CommandTarget(None), CommandTarget(top), CommandTarget(inner), CommandTarget(top, "project")):
        assert place(target, scene.project / "sub") == (inner, "sub")
    assert place(CommandTarget(top), "/work/project") == (inner, "")
    assert place(CommandTarget(top), "/work/project2") == (top, "work/project2")
    assert place(CommandTarget(None), scene.ann.root / ".snapshots/before/work/project")[0] == top
    monkeypatch.chdir(scene.project)
    assert (place(CommandTarget(None), None), place(CommandTarget(top), None)) == ((inner, ""), (top, ""))
    assert place(CommandTarget(None), "../diary") == (top, "work/diary")


def test_a_nested_folder_is_named_after_its_directory_unless_that_name_is_taken(scene: Scene, tmp_path: Path) -> None:
    _, inner = scene.ann.json("folders")
    assert (inner["name"], inner["mountpoint"], inner["parent"]) == ("project", str(scene.project), "state")
    assert scene.token_name == "project"
    (tmp_path / ".local/share/oceanfs/Project/store").mkdir(parents=True)
    assert [each.name for each in list_folders([scene.ann.state])] == ["Project", "state", "state/work/project"]
    assert find_folder("project", [scene.ann.state]).parent is None


def test_an_export_has_the_shared_directory_as_it_was_at_each_time(scene: Scene, tmp_path: Path) -> None:
    after = {"plan": "second", "sub/new name": "kept"}
    for when, expected in ((str(scene.early), BEFORE), ("after", after), (None, texts(scene.project))):
        copied = scene.ann.client.export_tree("work", whole := tmp_path / f"whole-{when}", when)
        assert texts(whole) == {"diary": "private", **{f"project/{name}": text for name, text in expected.items()}}
        assert (copied.entries, copied.skipped) == (len(list(whole.rglob("*"))) + 1, ())
    for when, expected in (("before", BEFORE), ("after", after)):
        scene.nested.export_tree("", part := tmp_path / f"part-{when}", when)
        assert texts(part) == expected


def test_a_log_goes_on_to_before_the_share_and_each_entry_can_be_exported(scene: Scene, tmp_path: Path) -> None:
    removals = (each.path for entry in scene.ann.client.log() for each in entry.changes if each.change == "removed")
    assert list(removals) == ["work/project/secret"]
    for number, path in enumerate((scene.project / "plan", "/work/project/plan")):
        entries = scene.ann.json("log", path)
        assert [each["version"] is None for each in (entries[0], entries[-1])] == [bool(number), not number]
        assert {change["path"] for each in entries for change in each["changes"]} == {
            ["plan", "work/project/plan"][number]
        }
        entry, text = [(entries[-1], "first"), (entries[0], "second")][number]
        scene.ann.ctl("export", path, copy := tmp_path / text, "--at", entry["when"])
        assert copy.read_text() == text


def test_a_diff_crosses_the_share(scene: Scene) -> None:
    changes = {(each["change"], each["path"]) for each in scene.ann.json("diff", str(scene.early), "after")}
    assert changes == {
        ("modified", "work/project/plan"),
        ("removed", "work/project/secret"),
        ("renamed", "work/project/sub/new name"),
    }
    assert [each["path"] for each in scene.ann.json("diff", "after", "--path", scene.project)] == ["notes"]


def test_find_lists_each_name_once_and_what_was_deleted_before_the_share(scene: Scene) -> None:
    found = [(each["path"], each["deleted"]) for each in scene.ann.json("find", "work/project/*")]
    assert sorted(found) == [
        ("work/project/notes", False),
        ("work/project/plan", False),
        ("work/project/secret", True),
        ("work/project/sub", False),
        ("work/project/sub/new name", False),
        ("work/project/sub/old name", True),
    ]


def test_restore_brings_one_path_from_before_the_share_and_nothing_else(scene: Scene) -> None:
    ann, project = scene.ann, scene.project
    assert "guests would get" in ann.ctl("restore", project, "--at", "before", code=1).stderr
    ann.ctl("restore", project / "plan", "--at", "before")
    ann.sync(), scene.gus.sync()
    assert texts(scene.gus.root) == {"plan": "first", "notes": "late", "sub/new name": "kept"}
    ann.ctl("restore", project / "secret")
    assert (project / "secret").read_text() == "mine" and ann.json("fsck")["clean"]


def test_the_parent_goes_offline_and_lists_conflicts_with_its_shared_directory(scene: Scene) -> None:
    ann = scene.ann
    with apart(ann):
        assert scene.nested.status().offline
        (scene.project / "clash").write_bytes(b"\0ann"), (scene.gus.root / "clash").write_bytes(b"\0gus")
    scene.gus.sync(), ann.ctl("sync", "/work")
    (conflict,) = ann.json("conflicts")
    assert conflict["path"] == "work/project/clash" and (ann.root / conflict["copy"]).exists()
    assert [each["conflict"] for each in ann.json("conflicts", "/work")] == [conflict]


def test_an_import_above_the_shared_directory_goes_into_it(scene: Scene, tmp_path: Path) -> None:
    write(tmp_path / "in", {"beside": "outer", "project/notes": "imported"})
    imported = scene.ann.json("import", tmp_path / "in", "/work", "--overwrite")
    assert (imported["skipped"], imported["replaced"]) == ([], 1)
    assert [each["path"] for each in imported["outcomes"] if each["action"] == "replaced"] == ["work/project/notes"]
    assert (scene.project / "notes").read_text() == "imported" and (scene.project / "../beside").read_text() == "outer"
    (tmp_path / "notes").write_text("late")
    scene.ann.client.import_tree(tmp_path / "notes", "work/project", overwrite=True)
    assert (scene.project / "notes").read_text() == "late" and not has_hidden_copy(scene.ann, "work/project")


def test_the_library_refuses_the_hidden_copy_and_names_the_volume_to_open(scene: Scene) -> None:
    volume = Volume(scene.ann.state)
    for attempt in (
        lambda: volume.read("work/project/plan"),
        lambda: volume.list("work/project"),
        lambda: volume.watch("work/project").next(timeout_s=60),
        lambda: volume.commit(always().write("work/project/plan", b"astray")),
        lambda: volume.commit(always().rename("work/diary", "work/project/diary")),
    ):
        with pytest.raises(NotAllowed, match=str(scene.nested.state)):
            attempt()
    assert (
        volume.read("work/project/plan", at=scene.early).data
        == b"first"
        == Volume(scene.nested.state).read("plan").data
    )
    watch, removed, newest = volume.watch(after=scene.early), [], volume.version().number
    while watch.version.number < newest:
        removed += [each.path for each in watch.next().changes if each.change == "removed"]
    assert removed == ["work/project/secret"]


def test_the_parents_patterns_and_figures_are_explained_for_the_shared_directory(scene: Scene) -> None:
    scene.ann.ctl("ignore", "add", "*.o")
    wait_for(lambda: scene.ann.json("ignore", "check", scene.project / "main.o")[0]["ignored"], "the pattern to hold")
    assert "'work/project' counts only in the state directory" in scene.ann.ctl("usage").stderr
    with pytest.raises(OceanError, match=f"see {scene.ann.state}/daemon.log"):
        raise _ended(scene.nested.state)


def test_a_purge_reaches_the_history_from_before_the_share(scene: Scene) -> None:
    (scene.project / "sub/new name").unlink()
    scene.ann.sync()
    scene.ann.ctl("purge", scene.project / "sub/new name", "--yes")
    assert not (scene.ann.root / ".snapshots/before/work/project/sub/old name").exists()


def test_a_nested_folder_keeps_its_name_and_its_paths_while_stopped(scene: Scene, tmp_path: Path) -> None:
    ann, moved = scene.ann, scene.project.with_name("moved")
    scene.project.rename(moved)
    assert "has no mount of its own" in ann.refusal("--folder", "moved", "mount", tmp_path / "elsewhere")
    assert "so this stops" in ann.ctl("--folder", "moved", "stop").stderr
    assert [each.name for each in list_folders([ann.state])] == ["state", "moved"] and ann.pid() is None
    ann.ctl("export", moved / "notes", tmp_path / "copy")
    assert (tmp_path / "copy").read_text() == "late"
    ann.mount()
    moved.rename(scene.project)


def test_a_shared_directory_that_cannot_run_is_never_silently_left_out(scene: Scene, tmp_path: Path) -> None:
    ann, key = scene.ann, StateDirectory(scene.nested.state).key_file
    ann.stop()
    aside = key.rename(key.with_name("aside"))
    ann.expected_errors.append("the shared folder in|Traceback")
    try:
        copied = ann.start().client.export_tree("work", tmp_path / "copy")
        assert [each.path for each in copied.skipped] == [str(tmp_path / "copy/project")]
        assert "could not be checked" in ann.ctl("fsck", code=1).stderr
    finally:
        ann.stop()
        aside.rename(key)
        ann.mount()


def test_after_unshare_the_shared_time_is_exported_and_never_restored_as_empty(scene: Scene, tmp_path: Path) -> None:
    """It ends the share, so it comes last."""
    client = scene.ann.client
    client.create_snapshot("last")
    expected = texts(scene.project)
    client.call(Unshare("work/project"))
    (scene.project / "plan").write_text("third")
    for when, files in (("last", expected), (None, {**expected, "plan": "third"})):
        client.export_tree("work/project", tmp_path / str(when), when)
        assert texts(tmp_path / str(when)) == files
    assert len(list_folders([client.state])) == 1 and find_folder("project", [client.state]).state == scene.nested.state
    with pytest.raises(OceanError, match="from while a directory there was shared"):
        client.restore("work", "last")
