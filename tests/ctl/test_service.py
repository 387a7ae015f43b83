"""service, with systemd's own tools reading the units. No systemd runs them."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import KeptMount, kept_mount
from oceanfs.statedir.systemd_unit import unit_for, unit_text
from testkit.devices import run
from tests.conftest import unavailable

ODD = "a b%h $HOME ${x};é"
ODDER = ODD + "\"'\\\n\udcff\\"


@pytest.fixture(scope="module")
def systemd():
    if shutil.which("systemd-analyze") is None:
        unavailable("This needs the package systemd.")


def verify(file, *options, level="info"):
    runtime = {"XDG_RUNTIME_DIR": str(file.parent), "HOME": str(file.parent), "SYSTEMD_LOG_LEVEL": level}
    result = run("systemd-analyze", *options, "verify", "--man=no", file, env={"PATH": os.environ["PATH"], **runtime})
    return result.stdout + result.stderr


def complaints(file, *options):
    """This machine's other units may have faults of their own."""
    return [line for line in verify(file, *options).splitlines() if file.name in line]


@pytest.mark.parametrize("name", [ODD, ODDER], ids=["odd", "odder"])
@pytest.mark.parametrize("owner", [None, "root"], ids=["user", "system"])
def test_systemd_reads_odd_paths_in_a_unit_as_they_are(systemd, tmp_path, name, owner):
    (state := StateDirectory(tmp_path / name)).path.mkdir()
    (python := state.path / "python").symlink_to(sys.executable)
    file, options = tmp_path / unit_for(state, is_system=False).name, [] if owner else ["--user"]
    file.write_text(unit_text(state, [str(python), "--state", str(state.path)], {"PATH": f"/bin:/{ODD}"}, owner))
    assert complaints(file, *options) == []
    understood = verify(file, *options, level="debug")
    assert f"Environment: PATH=/bin:/{ODD}\n" in understood
    (line,) = re.findall(r"Command Line: (.*--state.*)", understood)
    words = [re.sub(r"\\([$`])", r"\1", word) for word in re.findall(r'"((?:\\.|[^"])*)"', line)]
    decoded = [os.fsdecode(os.fsencode(word).decode("unicode_escape").encode("latin-1")) for word in words]
    assert decoded == [str(python), str(state.path)]


def test_state_directories_of_one_name_have_different_units():
    assert len({unit_for(StateDirectory(Path(top, "default")), is_system=True) for top in ("/a", "/b")}) == 2


def test_install_keeps_the_mount_as_it_is_and_remove_leaves_nothing(systemd, namespaces, fleet):
    def ctl(*arguments):
        """An empty /run hides this machine's own systemd."""
        script = 'mount -t tmpfs none /run && exec "$@"'
        return run("unshare", "--mount", "sh", "-c", script, "sh", *ann.command(*arguments), env=ann.environment).stderr

    ann = fleet.founder().mount(read_only=True, strict=True)
    state, units, pid = StateDirectory(ann.state), ann.home / ".config/systemd/user", ann.pid()
    assert "systemd is not running here" in ctl("service", "install")
    (link,) = units.glob("default.target.wants/*")
    assert complaints(link.resolve(), "--user") == []
    assert kept_mount(state) == KeptMount(str(ann.root), allow_other=False, read_only=True, strict=True)
    assert "already mounted" in ann.refusal("mount", ann.home / "elsewhere")
    assert kept_mount(state).mountpoint == str(ann.root)
    assert "Removed" in ctl("service", "remove")
    assert (list(units.rglob("*.service")), ann.pid()) == ([], pid)
    ann.ctl("unmount")
    assert kept_mount(state) is None


def test_a_command_asks_systemd_for_the_daemon_and_starts_its_own_only_if_refused(fleet):
    ann = fleet.device("ann").init()
    name = unit_for(StateDirectory(ann.state), is_system=False).name
    (units := ann.home / ".config/systemd/user").mkdir(parents=True)
    (units / name).touch()
    (ann.home / "systemctl").write_text('#!/bin/sh\necho "$@" >"$HOME/asked"; exit 1')
    (ann.home / "systemctl").chmod(0o755)
    said = ann.ctl("start", env={**ann.environment, "PATH": f"{ann.home}:{os.environ['PATH']}"}).stderr
    assert (ann.home / "asked").read_text() == f"--user --no-ask-password start {name}\n"
    assert "outside its service" in said and ann.client.is_running()
