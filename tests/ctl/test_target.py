"""Which device a command is for, and what its paths mean."""

import json
from pathlib import Path

from testkit.devices import ANY_PORT, CTL, Device, Fleet, Pair, run, sentence_of
from tests.trees import texts


def device_found(*before: str | Path, **options: object) -> str:
    return str(json.loads(run(*before, CTL, "status", "--json", **options).stdout)["device"])


def test_the_mount_that_a_command_runs_in_comes_before_the_environment(solo: Device, pair: Pair) -> None:
    environment = {**solo.environment, "OCEANFS_STATE": str(solo.state)}
    assert device_found(cwd=solo.home, env=environment) == "solo"
    assert device_found(cwd=pair.there, env=environment) == "bob"
    assert json.loads(solo.ctl("status", "--json", cwd=pair.there).stdout)["device"] == "solo"


def test_a_command_in_a_directory_that_has_been_deleted_is_still_for_that_mount(solo: Device, pair: Pair) -> None:
    (pair.there / "doomed").mkdir()
    environment = {**solo.environment, "OCEANFS_STATE": str(solo.state)}
    deleting = ("sh", "-c", 'rmdir ../doomed && exec "$@"', "sh")
    assert device_found(*deleting, cwd=pair.there / "doomed", env=environment) == "bob"


def test_a_path_in_a_mount_finds_its_daemon_however_it_is_spelled(solo: Device, folder: Path, tmp_path: Path) -> None:
    (folder / "inner").mkdir()
    (folder / "file").write_text("then")
    version = str(solo.sync())
    (tmp_path / "shortcut").symlink_to(folder)
    for directory, path in ((folder / "inner", "../file"), (tmp_path, "shortcut/file"), (tmp_path, folder / "file")):
        (folder / "file").unlink()
        run(CTL, "restore", path, "--at", version, cwd=directory, env=solo.environment)
        assert texts(folder) == {"file": "then"}


def test_a_relative_path_is_not_taken_for_another_when_its_directory_is_gone(solo: Device, folder: Path) -> None:
    (folder / "doomed").mkdir()
    (folder / "doomed/file").write_text("then")
    version = str(solo.sync())
    (folder / "later").write_text("must stay")
    deleting = ("sh", "-c", 'rm -r ../doomed && exec "$@"', "sh")
    run(*deleting, *solo.command("restore", ".", "--at", version), cwd=folder / "doomed")
    assert texts(folder) == {"doomed/file": "then", "later": "must stay"}


def test_a_path_in_another_devices_mount_is_refused(solo: Device, folder: Path, pair: Pair) -> None:
    version = str(solo.sync())
    (folder / "later").write_text("must stay")
    assert "leave out --state" in solo.refusal("log", pair.here)
    assert "leave out --state" in solo.refusal("restore", ".", "--at", version, cwd=pair.here)
    assert texts(folder) == {"later": "must stay"}


def test_a_relative_path_that_leads_out_of_the_mount_is_not_taken_for_the_root(solo: Device, folder: Path) -> None:
    version = str(solo.sync())
    (folder / "later").write_text("must stay")
    for directory, path in ((folder, "../.."), (solo.home, "."), (solo.home, ""), (folder, "")):
        assert "volume" in solo.refusal("restore", path, "--at", version, cwd=directory)
    assert texts(folder) == {"later": "must stay"}


def test_a_relative_path_in_a_mount_that_has_gone_is_not_taken_from_the_root(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "inner").mkdir()
    (ann.root / "file").write_text("then")
    version = str(ann.sync())
    (ann.root / "file").write_text("now")
    after_stop = ("sh", "-c", '"$1" stop 2>/dev/null && exec "$@"', "sh")
    result = run(*after_stop, *ann.command("restore", "file", "--at", version), cwd=ann.root / "inner", code=None)
    assert "no longer mounted" in sentence_of(result)
    assert texts(ann.mount().root) == {"file": "now"}


def test_the_default_state_is_under_the_xdg_data_directory(fleet: Fleet) -> None:
    ann = fleet.device("ann")
    run(CTL, "init", "--listen", ANY_PORT, cwd=ann.home, env=ann.environment)
    run(CTL, "init", "--listen", ANY_PORT, cwd=ann.home, env={**ann.environment, "XDG_DATA_HOME": str(ann.home / "x")})
    assert (ann.home / ".local/share/oceanfs/default/store").is_dir() and (
        ann.home / "x/oceanfs/default/store"
    ).is_dir()


def test_stop_works_from_inside_the_mount(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    run(CTL, "stop", cwd=ann.root, env=ann.environment)
    assert (ann.pid(), ann.mountpoints()) == (None, [])


def test_a_path_under_the_mountpoint_keeps_its_meaning_while_unmounted(fleet: Fleet, tmp_path: Path) -> None:
    (ann,) = fleet.mounted("ann")
    ann.stop()
    (tmp_path / "source").mkdir()
    ann.ctl("import", tmp_path / "source", ann.root / "inside")
    assert [path.name for path in ann.mount().root.iterdir()] == ["inside"]


def test_a_state_directory_that_lost_its_store_is_not_made_a_new_volume(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    (ann.state / "store").rename(ann.home / "elsewhere")
    assert "put the store back" in ann.refusal("mount", ann.root)
