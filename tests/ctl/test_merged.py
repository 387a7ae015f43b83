"""conflicts --merged."""

import time

from testkit.devices import Device, Fleet, Pair, apart, run, settle, wait_for

BASE = "".join(f"line {number} of a text that is too long to be stored inline\n" for number in range(9))
ANNS, BOBS = BASE.replace("line 1", "ann's"), BASE.replace("line 7", "bob's")
BOTH = ANNS.replace("line 7", "bob's")


def merge(ann: Device, bob: Device, path: str) -> None:
    (ann.root / path).write_text(BASE)
    settle(ann, bob)
    with apart(bob):
        (ann.root / path).write_text(ANNS)
        (bob.root / path).write_text(BOBS)
        ann.sync()
    settle(ann, bob)


def test_a_merge_is_listed_alike_everywhere_with_its_sides_and_can_be_undone(pair: Pair) -> None:
    merge(pair.ann, pair.bob, f"{pair.here.name}/draft")
    (pair.there / "draft").rename(pair.there / "plan")
    run("sed", "-i", "s/line 4/later/", pair.there / "plan")
    pair.settle()
    listed, path = pair.ann.json("conflicts", "--merged"), f"{pair.here.name}/plan"
    assert listed == pair.bob.json("conflicts", "--merged")
    expected = {"path": path, "how": "lines", "device": "bob", "other_devices": ["ann"]}
    found, sides = listed[0], ("base", "ours", "theirs", "result")
    assert expected.items() <= found.items()
    for top in (pair.here, pair.there):
        assert [(top / ".snapshots" / found[side] / "plan").read_text() for side in sides] == [BASE, ANNS, BOBS, BOTH]
    assert [(each.change, each.path) for each in pair.bob.client.diff(found["ours"], found["result"])] == [
        ("modified", path)
    ]
    pair.bob.ctl("restore", pair.there / "plan", "--at", found["theirs"])
    assert (pair.there / "plan").read_text() == BOBS
    (pair.there / "plan").unlink()
    assert path not in pair.bob.ctl("conflicts", "--merged").stdout
    assert "conflicts --merged" in pair.bob.refusal("diff", found["ours"])


def test_a_merge_is_by_appends_only_if_both_sides_appended(pair: Pair) -> None:
    anns = {"edited.log": ANNS, "appended.log": BASE + "ann's\n"}
    for name in anns:
        (pair.here / name).write_text(BASE)
    pair.settle()
    with apart(pair.bob):
        for name, text in anns.items():
            (pair.here / name).write_text(text)
            with (pair.there / name).open("a") as log:
                log.write("bob's\n")
        pair.ann.sync()
    pair.settle()
    listed = {each.path: each.how for each in pair.ann.client.merged_files()}
    for name, how in (("edited.log", "lines"), ("appended.log", "appends")):
        assert (pair.here / name).read_text() == anns[name] + "bob's\n"
        assert listed[path := f"{pair.here.name}/{name}"] == how
        assert [each.merged for each in next(pair.ann.client.log(path)).changes] == [how]


def test_the_printed_commands_run_whatever_the_file_is_called(pair: Pair) -> None:
    for name in ("it's $(a b)", "new\nline \x1b'\\ caf\udce9"):
        merge(pair.ann, pair.bob, f"{pair.here.name}/{name}")
        _, *lines = pair.bob.ctl("conflicts", "--merged").stdout.splitlines()[:3]
        for line, side, gained in zip(lines, ("ann", "bob"), ("> bob's", "> ann's"), strict=True):
            label, _, command = line.partition(": ")
            assert label.startswith(f"  {side}'s side") and command.isprintable()
            assert gained in run("bash", "-c", command, code=1).stdout


def test_the_sides_do_not_outlast_the_history(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    assert ann.ctl("conflicts", "--merged").stderr == "Nothing was merged lately.\n"
    merge(ann, bob, "secret")
    laptop = fleet.lazy(ann, "laptop")
    settle(ann, laptop)
    assert (laptop.root / ".snapshots" / str(laptop.client.merged_files()[0].theirs) / "secret").read_text() == BOBS
    ann.client.drop_history()
    settle(ann, bob)
    assert bob.client.merged_files() == ()

    merge(ann, bob, "another")
    ann.client.set_retention("all:1s")

    def is_forgotten_after_a_write() -> bool:
        (ann.root / "other").write_text(str(time.time()))
        return not ann.client.merged_files()

    wait_for(is_forgotten_after_a_write, "the merge to expire")
    settle(ann, bob)
    assert bob.client.merged_files() == () and bob.client.fsck().clean
