"""POSIX ACLs. The right result is what the disk under the tests gives."""

import errno
import os
import stat
from pathlib import Path

import pytest

from testkit.devices import Device, Pair, apart, fails_with, run, wait_for
from testkit.users import STRANGER, as_a_stranger

SCRIPT = """
umask 027
mkdir plain inheriting bare && touch plain/file narrowed stripped minimal && mkfifo plain/fifo
setfacl -m u:7001:rwx,g:7002:r narrowed stripped && chmod 640 narrowed && setfacl -b stripped
setfacl --set u::r,g::w,o::x minimal
setfacl -m d:u:7001:rwx,d:o::r,g:7002:rx inheriting && setfacl -m d:u::rwx,d:g::rwx,d:o::rwx bare
for top in inheriting bare; do
    mkdir -p $top/a/b && mkdir -m 700 $top/closed && touch $top/file $top/a/b/file
    mkfifo $top/fifo && ln -s file $top/link && cp plain/file $top/copy
done
setfacl -k inheriting/a plain && touch inheriting/a/later
touch long && setfacl -m "$(seq -s, -f u:%g:r 8000 8400)" long
"""


def shell(script: str, top: Path) -> str:
    return run("sh", "-ec", script, cwd=top).stdout


def rights(top: Path) -> str:
    return shell("find . -mindepth 1 | sort | xargs getfacl -nP; find . -mindepth 1 -printf '%p %M\\n' | sort", top)


@pytest.fixture
def model(tmp_path: Path) -> Path:
    (top := tmp_path / "model").mkdir()
    shell(SCRIPT, top)
    return top


def test_acls_are_set_inherited_and_replicated_as_on_a_disk(pair: Pair, model: Path) -> None:
    shell(SCRIPT, pair.here)
    assert "user:7001:rwx\t#effective:r--" in rights(model)
    assert rights(pair.here) == rights(model)
    pair.settle()
    assert rights(pair.there) == rights(model)


def test_another_devices_change_replaces_an_acl_that_the_kernel_has_cached(pair: Pair) -> None:
    for given in ("r--", "-w-"):
        shell(f"test -e file || touch file; setfacl -m u:7001:{given},m::rw file", pair.here)
        pair.settle()
        assert f"user:7001:{given}\n" in shell("getfacl -n file", pair.there)


@pytest.mark.parametrize("command", [("cp", "-a"), ("rsync", "-aAX")])
def test_a_copy_in_and_out_keeps_acls(folder: Path, model: Path, tmp_path: Path, command: tuple[str, ...]) -> None:
    assert not run(*command, f"{model}/.", folder).stderr
    assert not run(*command, f"{folder}/.", tmp_path / "back").stderr
    assert rights(folder) == rights(tmp_path / "back") == rights(model)


def test_import_export_snapshots_and_restore_keep_acls(solo: Device, folder: Path, model: Path, tmp_path: Path) -> None:
    solo.ctl("import", model, top := folder / "top")
    version = solo.sync()
    assert rights(top) == rights(model)
    shell("setfacl -Rb . && setfacl -m u:7003:r minimal", top)
    assert rights(top / f".snapshots/{version}") == rights(model)
    solo.ctl("restore", top, "--at", str(version))
    wait_for(lambda: rights(top) == rights(model), "the ACLs to be restored")
    for each in (top, model):
        (each / "narrowed").chmod(0o471)
    solo.ctl("export", top, tmp_path / "out")
    assert rights(tmp_path / "out") == rights(model)


def test_an_acl_has_as_many_entries_as_fit_a_page(folder: Path) -> None:
    most = (os.sysconf("SC_PAGE_SIZE") - 4) // 8
    shell(f'setfacl -m "$(seq -s, -f u:%g:r 1 {most - 4})" .', folder)
    assert "Argument list too long" in run("setfacl", "-m", "g:1:r", folder, code=1).stderr
    assert len(shell("getfacl -cn .", folder).split()) == most


def test_an_acl_is_enforced_within_its_mask(open_folder: Path) -> None:
    (file := open_folder / "file").write_text("content")

    def may() -> tuple[bool, ...]:
        with as_a_stranger(7002):
            return tuple(os.access(file, way, effective_ids=True) for way in (os.R_OK, os.W_OK))

    assert may() == (True, False)
    run("setfacl", "-m", f"u:{STRANGER}:-", file)
    assert may() == (False, False)
    run("setfacl", "--set", "u::rw,g::-,o::-,g:7002:rw", file)
    assert may() == (True, True)
    file.chmod(0o640)
    assert may() == (True, False)
    with as_a_stranger(7002), fails_with(errno.EPERM):
        os.removexattr(file, "system.posix_acl_access")


def test_the_history_of_a_directory_is_closed_to_those_whom_its_acl_shuts_out(open_folder: Path) -> None:
    run("setfacl", "-m", f"u:{STRANGER}:x", open_folder)
    with as_a_stranger(), fails_with(errno.EACCES):
        os.listdir(open_folder / ".snapshots")


@pytest.mark.parametrize(("groups", "is_kept"), [((), False), ((7002,), True)])
def test_setting_an_acl_clears_setgid_for_a_caller_outside_the_group(
    open_folder: Path, groups: tuple[int, ...], is_kept: bool
) -> None:
    (file := open_folder / "file").touch()
    os.chown(file, STRANGER, 7002)
    file.chmod(0o2755)
    run("setfacl", "-m", "u:7003:r", file)
    assert file.stat().st_mode & stat.S_ISGID
    acl = os.getxattr(file, "system.posix_acl_access")
    with as_a_stranger(*groups):
        os.setxattr(file, "system.posix_acl_access", acl)
    assert bool(file.stat().st_mode & stat.S_ISGID) == is_kept


@pytest.mark.parametrize("first", ["here", "there"])
def test_changes_made_apart_never_give_the_group_a_masks_rights(pair: Pair, first: str) -> None:
    shell("touch widened opened; chmod 640 *; setfacl -m u:7001:r widened; setfacl -m u:7001:rw opened", pair.here)
    pair.settle()
    one, other = (pair.here, pair.there) if first == "here" else (pair.there, pair.here)
    with apart(pair.ann, pair.bob):
        shell("setfacl -m u:7001:rw widened; chmod o+r opened; mkdir -m 770 both", one)
        shell("setfacl -b widened opened; mkdir -m 700 both; setfacl -m u:7001:rx both", other)
    pair.settle()
    assert rights(pair.here) == rights(pair.there)
    for name in ("widened", "opened"):
        assert "group::r--\n" in shell(f"getfacl -n {name}", pair.here)
    assert "user:7001:r-x\ngroup::---\n" in shell("getfacl -nE both", pair.here)
