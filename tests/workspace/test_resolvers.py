import os
import sys
from collections.abc import Iterator
from pathlib import Path

import pytest
import tomlkit

from oceanfs.errors import OceanError
from testkit.devices import Device, Pair, apart, wait_for

UNION = ("sort", "-u", "{ours}", "{theirs}")
SIDES = ("{ours}", "{theirs}")


@pytest.fixture(autouse=True)
def _restore(pair: Pair) -> Iterator[None]:
    yield
    for device in (pair.ann, pair.bob):
        for key in ("resolvers", "conflict_hook", "no_text_merge"):
            device.configure(key)
    for copy in pair.here.rglob("*.conflict-*"):
        copy.unlink()


def set_resolver(device: Device, *command: str, timeout: str = "30s") -> None:
    (array := tomlkit.array()).append({"pattern": "*.list", "command": list(command), "timeout": timeout})
    device.configure("resolvers", array.as_string())


def shell(script: str, *words: str) -> tuple[str, ...]:
    return "sh", "-c", script, "sh", *words


def clash(pair: Pair, *names: str, base: str = "base\n", ann: str = "ann\n", bob: str = "bob\n") -> None:
    for name in names:
        (pair.here / name).write_text(base)
    pair.settle()
    with apart(pair.bob):
        for name in names:
            (pair.here / name).write_text(ann)
            (pair.there / name).write_text(bob)
        pair.ann.sync()
    pair.settle()


def texts(directory: Path) -> list[str]:
    return sorted(path.read_text() for path in directory.iterdir())


def test_a_resolver_on_one_device_settles_the_conflict_for_all(pair: Pair) -> None:
    pair.bob.ctl("resolver", "add", "*.list", "--", *UNION)
    assert pair.bob.json("resolver", "list") == [{"pattern": "*.list", "command": list(UNION), "timeout": "30s"}]
    clash(pair, "a.list")
    assert texts(pair.here) == texts(pair.there) == ["ann\nbob\n"]
    assert "resolver" in [change.merged for change in next(pair.ann.client.log(pair.here.name)).changes]
    pair.bob.ctl("resolver", "remove", "*.list")
    clash(pair, "b.list")
    assert texts(pair.here) == ["ann\n", "ann\nbob\n", "bob\n"]


def test_resolvers_on_both_devices_agree_even_if_their_results_differ(pair: Pair) -> None:
    for device in (pair.ann, pair.bob):
        set_resolver(device, *shell('sort "$1" "$2"; echo $$', *SIDES))
    clash(pair, "a.list")
    (text,) = texts(pair.here)
    assert texts(pair.there) == [text] and text.split()[:-1] == ["ann", "bob"]


def test_a_resolver_comes_before_the_text_merge_and_is_given_the_base(pair: Pair) -> None:
    set_resolver(pair.ann, *shell('cat "$1" "$2" "$3" > "$4"', "{base}", *SIDES, "{output}"))
    clash(pair, "a.list", base="a\nb\nc\n", ann="A\nb\nc\n", bob="a\nb\nC\n")
    assert texts(pair.there) == ["a\nb\nc\nA\nb\nc\na\nb\nC\n"]


def test_text_merging_is_turned_off_by_pattern(pair: Pair) -> None:
    pair.bob.configure("no_text_merge", "*.json")
    clash(pair, "a.json", "a.txt", base="a\nb\nc\n", ann="A\nb\nc\n", bob="a\nb\nC\n")
    assert texts(pair.here) == ["A\nb\nC\n", "A\nb\nc\n", "a\nb\nC\n"]


def test_a_resolver_that_fails_in_any_way_leaves_both_sides(pair: Pair, tmp_path: Path) -> None:
    (script := pair.here / "script").write_text("#!/bin/sh\necho taken over\n")
    script.chmod(0o755)
    (pair.here / "link").symlink_to("/bin/cat")
    (tmp_path / "link").symlink_to(pair.here / "link")
    clash(pair, "a.list")
    for command, timeout, reason in (
        (shell("echo half; exit 3"), "30s", "exited with 3"),
        (("true",), "30s", "gave no result"),
        (("no-such-program",), "30s", "was not found"),
        (("yes",), "30s", "printed more than"),
        (shell(f"sleep 1000 & echo $! > {tmp_path}/child; wait"), "1s", "took more than 1 s"),
        ((str(script),), "30s", "inside the volume"),
        (("sh", str(script)), "30s", "inside the volume"),
        ((str(tmp_path / "link"),), "30s", "inside the volume"),
    ):
        logged = len(pair.ann.log())
        set_resolver(pair.ann, *command, *SIDES, timeout=timeout)
        pair.ann.sync()
        assert reason in pair.ann.log()[logged:]
        assert sorted(path.read_text() for path in pair.here.glob("*.list")) == ["ann\n", "bob\n"]
    child = Path("/proc", (tmp_path / "child").read_text().strip(), "cmdline")
    assert not child.exists() or not child.read_bytes()


def test_names_reach_a_resolver_as_they_are(pair: Pair) -> None:
    names = ["$(touch x); `y`.list", "a 'b\"\n{ours}.list", os.fsdecode(b"\xff*.list"), "n" * 250 + ".list"]
    program = "import os, sys; sys.stdout.write(os.fsencode(sys.argv[1]).hex())"
    set_resolver(pair.ann, sys.executable, "-Sc", program, "{path}", *SIDES)
    clash(pair, *names)
    found = {path.name: os.fsdecode(bytes.fromhex(path.read_text())) for path in pair.there.iterdir()}
    assert found == {name: f"{pair.here.name}/{name}" for name in names}


def test_a_name_may_not_be_put_inside_a_script(pair: Pair) -> None:
    with pytest.raises(OceanError, match="is not a value"):
        set_resolver(pair.ann, *shell("echo {path}", *SIDES))
    with pytest.raises(OceanError, match="is not a value"):
        pair.ann.configure("conflict_hook", *shell("echo {path}"))


def test_an_edit_made_while_the_resolver_runs_is_kept(pair: Pair, tmp_path: Path) -> None:
    clash(pair, "a.list")
    script = f'touch {tmp_path}/started; until [ -e {tmp_path}/go ]; do sleep 0.01; done; sort -u "$@"'
    set_resolver(pair.ann, *shell(script, *SIDES))
    wait_for((tmp_path / "started").exists, "the resolver to start")
    (pair.here / "a.list").write_text("meanwhile\n")
    (tmp_path / "go").touch()
    pair.settle()
    assert {"meanwhile", "bob"} <= set("".join(texts(pair.there)).split())


def test_the_hook_hears_once_of_each_conflict_that_stays(pair: Pair, tmp_path: Path) -> None:
    (told := tmp_path / "told").touch()
    set_resolver(pair.ann, *UNION)
    pair.ann.configure("conflict_hook", *shell(f'echo "$@" >> {told}'))

    def heard() -> list[list[str]]:
        return [line.split() for line in told.read_text().splitlines() if line.startswith(pair.here.name + "/")]

    (pair.here / "old").mkdir()
    clash(pair, "old/first", "resolved.list")
    (conflict,) = pair.conflicts(pair.ann)
    assert wait_for(heard, "the hook") == [[conflict.path, conflict.copy, "bob"]]
    (pair.here / "old").rename(pair.here / "new")
    pair.ann.restart()
    clash(pair, "second")
    wait_for(lambda: heard()[-1][0].endswith("second"), "the hook again")
    assert len(heard()) == 2


def test_a_hook_that_hangs_holds_up_neither_resolvers_nor_sync(pair: Pair, tmp_path: Path) -> None:
    set_resolver(pair.ann, *UNION)
    script = f"touch {tmp_path}/started; until [ -e {tmp_path}/go ]; do sleep 0.05; done; touch {tmp_path}/ended"
    pair.ann.configure("conflict_hook", *shell(script))
    clash(pair, "first")
    wait_for((tmp_path / "started").exists, "the hook to start")
    clash(pair, "a.list")
    assert (pair.there / "a.list").read_text() == "ann\nbob\n"
    (tmp_path / "go").touch()
    wait_for((tmp_path / "ended").exists, "the hook to end by itself")


def test_replacing_a_resolver_that_hangs_stops_it(pair: Pair, tmp_path: Path) -> None:
    clash(pair, "a.list")
    set_resolver(pair.ann, *shell(f"touch {tmp_path}/started; sleep 1000", *SIDES), timeout="1h")
    wait_for((tmp_path / "started").exists, "the resolver to start")
    set_resolver(pair.ann, *UNION)
    pair.settle()
    assert texts(pair.there) == ["ann\nbob\n"]


def test_adding_a_pattern_again_keeps_its_turn_and_takes_a_relative_program_and_bare_seconds(pair: Pair) -> None:
    set_resolver(pair.ann, *UNION)
    pair.ann.ctl("resolver", "add", "*", "--", *UNION)
    pair.ann.ctl("resolver", "add", "*.list", "--timeout", "5", "--", "./merge", *SIDES)
    first, _ = pair.ann.json("resolver", "list")
    program = Path(first["command"][0])
    assert (first["pattern"], first["timeout"], program.is_absolute(), program.name) == ("*.list", "5s", True, "merge")
