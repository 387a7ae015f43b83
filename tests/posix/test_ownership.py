"""One person's devices, run by users with different ids and mounted through fusermount3."""

import json
import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest

from testkit.devices import CTL, Device, Fleet, run, settle, wait_for, wait_until_connected
from testkit.users import UsersDevice, users_namespace
from testkit.watching import inotifywait, watchdog, watching


@dataclass(frozen=True)
class Household:
    admin: Device
    """Run by root, who alone can give a file away."""
    ann: UsersDevice
    bob: UsersDevice

    def settle(self) -> None:
        settle(self.admin, self.ann, self.bob)


@pytest.fixture(scope="module")
def _household(
    tmp_path_factory: pytest.TempPathFactory, fuse: None, namespaces: None
) -> Iterator[tuple[Fleet, Household]]:
    top = tmp_path_factory.mktemp("household")
    with users_namespace(top / "homes") as namespace_pid, closing(Fleet(top)) as fleet:
        admin = fleet.founder("admin").mount()
        users = [UsersDevice(top / "homes" / name, namespace_pid) for name in ("ann", "bob")]
        fleet.devices += users
        for device in users:
            device.join_and_mount(admin.client.invite("writer"))
        wait_until_connected(*fleet.devices)
        yield fleet, Household(admin, *users)


@pytest.fixture
def household(_household: tuple[Fleet, Household]) -> Iterator[Household]:
    fleet, household = _household
    with fleet.watched():
        yield household


def owners(device: UsersDevice, paths: str) -> set[tuple[int, ...]]:
    return {tuple(map(int, line.split())) for line in device.shell(f"stat -c '%u %g' {paths}").splitlines()}


def test_an_ordinary_user_runs_the_daemon_and_owns_the_mount(household: Household) -> None:
    for device in (household.ann, household.bob):
        assert Path(f"/proc/{device.pid()}").stat().st_uid == device.user.uid
        assert f"user_id={device.user.uid}," in device.shell('grep -F " $0 " /proc/self/mountinfo')
        assert owners(device, ".") == {device.user}


def test_each_user_owns_and_can_change_what_the_other_made(household: Household) -> None:
    ann, bob = household.ann, household.bob
    ann.shell("umask 077; mkdir private; cd private; echo ann > file; ln -s file symlink; mkfifo fifo")
    household.settle()
    assert owners(bob, "private private/*") == {bob.user}
    bob.shell("umask 077; cd private; echo bob >> file; chmod 400 file; chown -h $(id -u):$(id -g) *; mkdir reply")
    household.settle()
    assert owners(ann, "private private/*") == {ann.user}
    assert ann.shell("cat private/file; stat -c %a private/file") == "ann\nbob\n400\n"
    assert (household.admin.root / "private" / "file").stat().st_uid == 0


def test_other_owners_are_kept_as_they_are_and_their_permissions_hold(household: Household) -> None:
    top = household.admin.root / "others"
    top.mkdir()
    for name, owner in {"theirs": (7001, 7002), "their-group": (-1, 7002)}.items():
        (top / name).touch(0o600)
        os.chown(top / name, *owner)
    household.settle()
    household.ann.shell("cd others; mv theirs moved; echo more >> their-group")
    household.settle()
    for device in (household.ann, household.bob):
        assert owners(device, "others/moved") == {(7001, 7002)}
        assert owners(device, "others/their-group") == {(device.user.uid, 7002)}
        assert "Permission denied" in device.shell("cat others/moved", code=1)


def test_an_ordinary_user_can_unmount_and_mount_again(household: Household) -> None:
    bob = household.bob
    bob.shell("echo kept > before-unmounting")
    bob.ctl("unmount")
    assert run(*bob.as_user, "ls", "-A", bob.root).stdout == ""
    bob.ctl("mount", bob.root)
    assert bob.shell("cat before-unmounting") == "kept\n"


def test_an_acl_that_names_the_mounting_user_names_each_devices_own(household: Household) -> None:
    ann, bob = household.ann, household.bob
    ann.shell(f"touch listed; setfacl -m u:{ann.user.uid}:r,g:{ann.user.gid}:w,u:7001:x,u:{bob.user.uid}:rwx listed")
    household.settle()
    assert f"\nuser:7001:--x\nuser:{bob.user.uid}:r--\ngroup::r--\ngroup:{bob.user.gid}:-w-\n" in bob.shell(
        "getfacl -n listed"
    )


def test_a_user_is_told_of_changes_that_it_could_not_have_made(household: Household) -> None:
    ann, top = household.ann, household.admin.root / "watched"
    furniture = "mkdir -p watched/locked watched/sticky; cd watched; touch theirs own locked/old sticky/old"
    rights = "chown 4000:4000 theirs sticky sticky/old .; chmod 444 own; chmod 555 locked; chmod 1777 sticky"
    run("sh", "-ec", f"{furniture}; {rights}", cwd=top.parent)
    household.settle()
    seen, paths = ann.root / "watched", (".", "theirs", "own", "locked", "sticky")
    before = ann.shell(listing := f"cd watched; stat --cached=always -c '%u %a' {' '.join(paths)}")
    wanted = {"MODIFY theirs", "CLOSE_WRITE,CLOSE own", "CREATE new", "DELETE locked/old", "MOVED_TO sticky/new"}
    marked = [(top / path).stat().st_ino for path in (".", "locked", "sticky")]
    with watching([*ann.as_user, *inotifywait(seen, recursive=True)], seen, *marked) as watcher:
        run("sh", "-ec", "echo >> theirs; echo >> own; touch new; rm locked/old; mv sticky/old sticky/new", cwd=top)
        watcher.until(lambda line: wanted.discard(line) or not wanted)
    household.settle()
    assert ann.shell(listing) == before
    for change in ("touch mine", "echo >> theirs", "echo >> own", "mkdir locked/mine"):
        assert "Permission denied" in ann.shell(f"cd watched; {change}", code=None)
    ann.shell("cd watched; touch sticky/mine; chmod 644 own; echo >> own")


def test_an_ordinary_user_punches_holes_and_copies(household: Household) -> None:
    household.ann.shell("yes | head -c 1M > whole; cp -a whole holed; fallocate -p -o 4K -l 512K holed")
    household.settle()
    assert household.bob.shell("cmp -i 516K whole holed; stat -c %b whole holed").split() == ["2048", "1024"]


def test_a_watcher_that_cannot_be_traced_is_told_and_the_telling_leaves_the_mount_free(household: Household) -> None:
    ann, top = household.ann, household.admin.root / "many"
    run("sh", "-ec", "mkdir many; cd many; seq 300 | xargs touch", cwd=top.parent)
    household.settle()
    python, flag, program, seen = watchdog(ann.root / top.name)
    hidden = [*ann.as_user, python, flag, f"import ctypes; ctypes.CDLL(None).prctl(4, 0)\n{program}", seen]
    with watching(hidden, seen, top) as watcher:  # 4 is PR_SET_DUMPABLE
        run("sh", "-ec", "rm many/*", cwd=top.parent)
        watcher.until("FileDeletedEvent")
        if not run(*ann.as_user, "unshare", "--user", "--mount", "true", code=None).returncode:
            run(*ann.as_user, "fusermount3", "-u", ann.root)
            wait_for(lambda: ann.status().mountpoint is None, "the daemon to notice")
            ann.ctl("mount", ann.root)


def test_a_counter_under_flock_is_exact_between_users(household: Household) -> None:
    for turn, device in enumerate((household.ann, household.bob) * 2):
        assert device.shell("flock turns sh -c 'echo >> turns; wc -l < turns'") == f"{turn + 1}\n"


def test_doctors_trials_pass_for_an_ordinary_user(household: Household) -> None:
    ann = household.ann
    report = run(*ann.as_user, CTL, "--state", ann.home / "unused", "doctor", "--json", env=ann.environment, cwd="/")
    levels = {each["check"]: each["level"] for each in json.loads(report.stdout)["findings"]}
    assert levels["fuse"] == "ok" and levels["store"] in ("ok", "warning")  # the tests may be on tmpfs
