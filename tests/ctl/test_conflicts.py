"""conflicts and resolve."""

import shutil

import pytest

from oceanfs.api.files import Conflict
from testkit.devices import Pair
from tests.trees import texts


def conflicts_in(pair: Pair) -> list[Conflict]:
    pair.settle()
    return pair.conflicts(pair.bob)


@pytest.fixture
def conflict(pair: Pair) -> Conflict:
    (pair.here / "report.txt").write_text("old")
    pair.settle()
    pair.bob.go_offline()
    (pair.here / "report.txt").write_text("ann")
    (pair.there / "report.txt").write_text("bob")
    pair.bob.go_online()
    (found,) = conflicts_in(pair)
    return found


def test_a_conflict_is_listed_with_its_copy_and_whose_that_is(pair: Pair, conflict: Conflict) -> None:
    listed = pair.ann.json("conflicts")
    expected = {"path": f"{pair.here.name}/report.txt", "copy": conflict.copy, "device": conflict.device}
    assert any(expected.items() <= each.items() for each in listed)
    assert (pair.ann.root / str(conflict.copy)).read_text() == conflict.device
    assert str(conflict.copy) in pair.ann.ctl("conflicts").stdout
    assert pair.ann.status().conflicts == len(listed)


@pytest.mark.parametrize("keep", ["original", "copy"])
def test_resolving_leaves_the_chosen_side_on_every_device(pair: Pair, conflict: Conflict, keep: str) -> None:
    kept = (pair.ann.root / str(conflict.copy if keep == "copy" else conflict.path)).read_text()
    pair.ann.ctl("resolve", pair.here / "report.txt", "--keep", keep)
    assert texts(pair.here) == {"report.txt": kept}
    assert (conflicts_in(pair), texts(pair.there)) == ([], {"report.txt": kept})
    assert "has no conflict" in pair.ann.refusal("resolve", pair.here / "report.txt", "--keep", keep)


def clash(pair: Pair, *names: str) -> dict[str, Conflict]:
    for name in names:
        (pair.here / name).parent.mkdir(exist_ok=True)
        (pair.here / name).write_text("old")
    pair.settle()
    pair.bob.go_offline()
    for name in names:
        (pair.here / name).write_text("ann")
        (pair.there / name).write_text("bob")
    pair.bob.go_online()
    return {each.path.partition("/")[2]: each for each in conflicts_in(pair)}


def test_several_paths_and_directories_are_resolved_at_once(pair: Pair) -> None:
    found = clash(pair, "a", "b", "dir/c", "dir/d", "dir2/e")
    paths = pair.here / "a", pair.ann.root / str(found["a"].copy), pair.here / "dir", pair.here / "dir/c"
    assert "3 conflicts" in pair.ann.ctl("resolve", *paths, "--keep", "copy").stderr
    assert conflicts_in(pair) == [found["b"], found["dir2/e"]]
    assert "2 conflicts" in pair.ann.ctl("resolve", pair.here, "--keep", "original").stderr
    assert conflicts_in(pair) == []
    other = {"ann": "bob", "bob": "ann"}
    copies = {name: found[name].device for name in ("a", "dir/c", "dir/d")}
    assert texts(pair.there) == copies | {name: other[found[name].device] for name in ("b", "dir2/e")}


def test_if_one_path_cannot_be_resolved_none_is(pair: Pair) -> None:
    found = clash(pair, "a", "b", "c")
    (pair.here / "b").unlink()
    (pair.here / "calm").mkdir()
    before = texts(pair.here)
    for path, cause in ((pair.here / "calm", "has no conflict"), (pair.here / "typo", "does not exist"), ("", "empty")):
        assert cause in pair.ann.refusal("resolve", pair.here / "a", path, "--keep", "copy")
    assert "/b' is gone" in pair.ann.refusal("resolve", pair.here, "--keep", "original")
    assert (conflicts_in(pair), texts(pair.here)) == (list(found.values()), before)


def test_deleting_the_copy_resolves_it(pair: Pair, conflict: Conflict) -> None:
    (pair.ann.root / str(conflict.copy)).unlink()
    assert conflicts_in(pair) == []


def test_the_last_side_is_not_thrown_away(pair: Pair, conflict: Conflict) -> None:
    (pair.here / "report.txt").unlink()
    assert "is gone" in pair.ann.refusal("resolve", conflict.path, "--keep", "original")
    pair.ann.client.resolve(str(conflict.copy), keep_copy=True)
    assert texts(pair.here) == {"report.txt": conflict.device}


def test_a_file_kept_against_a_deletion_is_listed_until_it_is_accepted(pair: Pair) -> None:
    (pair.here / "directory").mkdir()
    (pair.here / "directory/file").write_text("old")
    pair.settle()
    pair.bob.go_offline()
    shutil.rmtree(pair.here / "directory")
    (pair.there / "directory/file").write_text("new")
    pair.bob.go_online()
    found = conflicts_in(pair)
    assert {conflict.copy for conflict in found} == {None}
    for conflict in found:
        pair.ann.client.resolve(conflict.path, keep_copy=False)
    assert (conflicts_in(pair), texts(pair.there)) == ([], {"directory/file": "new"})
