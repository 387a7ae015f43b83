"""The directory beneath the mount: an ordinary user cannot write there, and what root leaves there is taken in."""

import os
import stat
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest

from testkit.devices import ANY_PORT, Fleet, run, wait_for
from testkit.git import git, git_script
from testkit.users import UsersDevice, users_namespace
from tests.trees import names, texts, texts_so_far, write


@pytest.fixture
def user(tmp_path: Path, fuse: None, namespaces: None) -> Iterator[UsersDevice]:
    """Its mount is in a namespace of its own, so for the test `root` is always the bare directory."""
    with users_namespace(tmp_path / "homes") as pid, closing(Fleet(tmp_path)) as fleet, fleet.watched():
        fleet.devices.append(device := UsersDevice(tmp_path / "homes/ann", pid))
        device.root.mkdir()
        os.chown(device.root, *device.user)
        device.ctl("init", "--listen", ANY_PORT)
        yield device


def mode_of(path: Path) -> int:
    return stat.S_IMODE(path.stat().st_mode)


def test_a_user_moves_in_and_can_never_write_beneath_the_mount_until_it_is_released(user: UsersDevice) -> None:
    user.shell("mkdir closed; echo one > closed/file; chmod 555 closed; echo two > secret; chmod 0 secret; chmod 770 .")
    assert "secret (Permission denied)" in user.ctl("mount", user.root, "--adopt", code=1).stderr
    assert (user.shell("cat closed/file; stat -c %a . closed"), names(user.root)) == ("one\n770\n555\n", ["secret"])
    assert mode_of(user.root) == 0o550  # as a reboot would find it
    (user.root / "secret").chmod(0o600)
    for ending in ("stop", "unmount"):
        user.ctl(ending)
        assert "Permission denied" in run(*user.as_user, "touch", user.root / "file", code=1).stderr
        user.ctl("mount", user.root)
    assert (user.shell("cat secret"), names(user.root)) == ("two\n", [])
    user.kill()
    user.shell("echo lost > file", code=2)
    user.ctl("unmount", "--release")
    assert (mode_of(user.root), user.shell("echo mine > file")) == (0o770, "")
    assert "not empty" in user.refusal("mount", user.root)


def test_a_copy_into_the_bare_directory_cannot_make_it_writable(user: UsersDevice) -> None:
    write(user.home, {"source/file": "text"})
    user.ctl("mount", user.root)
    user.ctl("stop")
    for copy in (("rsync", "-a"), ("cp", "-a")):
        assert run(*user.as_user, *copy, f"{user.home}/source/.", f"{user.root}/", code=None).returncode
        assert (names(user.root), mode_of(user.root) & 0o222) == ([], 0)
    user.ctl("unmount", "--release")
    assert mode_of(user.root) == 0o755


@pytest.mark.parametrize("adopt", [False, True])
def test_what_root_left_is_kept_beside_the_volumes_files(fleet: Fleet, superuser: None, adopt: bool) -> None:
    (ann,) = fleet.mounted("ann")
    write(ann.root, {"app.log": "all of it", "equal": "equal"})
    git_script(ann.root, "git init -q --template= p; git -C p commit -q --allow-empty -m kept")
    ann.stop()
    write(ann.root, {"app.log": "a line", "equal": "equal"})
    git_script(ann.root, "git init -q --template= p; chmod 600 equal")
    ann.start().client.mount(ann.root, adopt=adopt)
    copies = {each.path: ann.root / str(each.copy) for each in ann.client.conflicts()}
    assert copies.keys() == {"app.log", "p/.git"}
    assert ((ann.root / "app.log").read_text(), copies["app.log"].read_text()) == ("all of it", "a line")
    assert (git(ann.root / "p", "log", "--format=%s"), mode_of(ann.root / "equal")) == ("kept\n", 0o644)


def test_a_users_daemon_takes_in_what_root_left_once_and_follows_what_root_still_writes(user: UsersDevice) -> None:
    user.ctl("mount", user.root)
    user.shell("mkdir -m 700 logs")
    user.ctl("stop")
    write(user.root, {"logs/fixed": "root's directory\n"})
    with (user.root / "open.log").open("ab", 0) as log:
        log.write(b"one\n")
        assert "logs/fixed (its directory is another user's)" in user.ctl("mount", user.root).stderr
        assert user.shell("cat open.log logs/fixed; stat -c %a logs; rm logs/fixed") == "one\nroot's directory\n700\n"
        log.write(b"two\n")
        wait_for(lambda: user.shell("cat open.log") == "one\ntwo\n", "the append to arrive")
        user.ctl("stop")
        log.write(b"three\n")
        user.ctl("mount", user.root)
    assert user.shell("cat open.log; ls . logs") == "one\ntwo\nthree\n.:\nlogs\nopen.log\n\nlogs:\n"
    assert names(user.root) == ["logs"]
    (held,) = (user.state / "held").iterdir()
    held.rename(held.with_name("an-earlier-boot.0"))
    wait_for(lambda: not names(held.parent), "what was held to go")


def test_a_log_with_one_writer_beneath_and_one_above_loses_no_line_and_is_copied_once(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    ann.stop()
    ann.root.chmod(0o755)
    with (ann.root / "app.log").open("ab", 0) as old:
        old.write(b"old 0\n")
        ann.mount()
        for number in range(1, 4):
            old.write(b"old %d\n" % number)
            with (ann.root / "app.log").open("ab") as new:
                new.write(b"new %d\n" % number)
            ann.sync()
    ann.sync()
    found = texts(ann.root)
    assert {line for text in found.values() for line in text.splitlines()} == {
        *(f"old {number}" for number in range(4)),
        *(f"new {number}" for number in range(1, 4)),
    }
    assert len(found) <= 2
    ann.stop()
    assert names(ann.root) == []


def test_a_program_that_works_in_the_bare_directory_gets_one_file(fleet: Fleet, superuser: None) -> None:
    (ann,) = fleet.mounted("ann")
    ann.stop()
    bare = Path(f"/proc/self/fd/{os.open(ann.root, os.O_PATH)}")
    ann.mount()
    for number in range(3):
        with (bare / "app.log").open("a") as log:
            log.write(f"{number}\n")
        ann.sync()
    assert texts(ann.root) == {"app.log": "0\n1\n2\n"}
    ann.restart()
    assert (texts(ann.root), names(bare)) == ({"app.log": "0\n1\n2\n"}, [])


def test_a_reader_mounts_over_what_was_left_and_takes_it_in_once_promoted(fleet: Fleet, superuser: None) -> None:
    ann = fleet.founder()
    bob = fleet.invited(ann, "bob", "reader")
    write(other := bob.home / "other", {"file": "mine"})
    assert "is a reader" in bob.refusal("mount", other, "--adopt")
    bob.mount().client.unmount()
    write(bob.root, {"left": "by root"})
    assert "still beneath the mount" in bob.ctl("mount", bob.root).stderr
    ann.client.set_member("bob", role="writer")
    wait_for(lambda: texts_so_far(bob.root) == {"left": "by root"}, "the file to be taken in")


def test_a_mount_elsewhere_gives_the_mode_back_and_the_mountpoint_of_0_1_0_is_known(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    write(ann.root, {"left": "behind"})
    ann.root.chmod(0o775)
    (ann.state / "last-mount").write_bytes(bytes(ann.root))
    assert texts(ann.mount().root) == {"left": "behind"}
    assert "stays read-only" in ann.ctl("unmount").stderr
    assert mode_of(ann.root) == 0o455
    ann.client.mount(ann.home / "elsewhere")
    assert mode_of(ann.root) == 0o775
