"""`restore` makes a path what it was, whatever has happened since."""

import random
import shutil
from pathlib import Path

import pytest

from oceanfs import OceanError
from testkit.devices import Device, run
from tests.trees import Entry, describe, grow_awkward_tree, names, stir, texts


def below(top: Path, path: str) -> dict[str, Entry]:
    found = describe(top).items()
    return {name: entry._replace(first_name="") for name, entry in found if Path(name).is_relative_to(path)}


@pytest.mark.parametrize("seed", range(12))
def test_any_path_comes_back_after_any_changes(solo: Device, folder: Path, seed: int) -> None:
    chance = random.Random(seed)
    stir(folder, chance, 40)
    version, then = str(solo.sync()), describe(folder)
    stir(folder, chance, 30)
    for path in chance.sample(sorted(then), min(len(then), 4)):
        if any((folder / parent).is_file() for parent in Path(path).parents):
            continue
        solo.client.restore(f"{folder.name}/{path}", version)
        assert below(folder, path) == below(folder / ".snapshots" / version, path)
    solo.client.restore(folder.name, version)
    assert describe(folder) == then
    assert not solo.client.restore(folder.name, version)


def test_a_deleted_tree_comes_back_whole(solo: Device, folder: Path) -> None:
    then, version = describe(grow_awkward_tree(folder / "tree")), solo.sync()
    run("rm", "-rf", folder / "tree")
    solo.client.restore(f"{folder.name}/tree", str(version))
    assert describe(folder / "tree") == then


def test_a_file_comes_back_with_its_directories_and_without_its_neighbours(solo: Device, folder: Path) -> None:
    (folder / "a/b").mkdir(parents=True)
    (folder / "a/b/wanted").write_text("wanted")
    (folder / "a/neighbour").touch()
    version = solo.sync()
    shutil.rmtree(folder / "a")
    solo.client.restore(f"{folder.name}/a/b/wanted", str(version))
    assert texts(folder) == {"a/b/wanted": "wanted"}


def test_a_file_in_the_place_of_a_directory_above_is_not_overwritten(solo: Device, folder: Path) -> None:
    (folder / "a").mkdir()
    (folder / "a/file").touch()
    version = solo.sync()
    shutil.rmtree(folder / "a")
    (folder / "a").write_text("in the way")
    with pytest.raises(OceanError, match="no longer a directory"):
        solo.client.restore(f"{folder.name}/a/file", str(version))
    assert texts(folder) == {"a": "in the way"}


def test_a_renamed_file_is_restored_under_its_new_name(solo: Device, folder: Path) -> None:
    (folder / "old").write_text("then")
    version = solo.sync()
    (folder / "old").rename(folder / "new")
    (folder / "new").write_text("now")
    solo.client.restore(f"{folder.name}/new", str(version))
    assert (names(folder), (folder / "new").read_text()) == (["new"], "then")
