"""One state directory that several hosts can reach."""

import os
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from oceanfs.statedir import lock
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.lock import InUseElsewhere
from oceanfs.statedir.supervision import supervisor_pid
from testkit.devices import Fleet, wait_for
from tests.machines.disks import as_another_host

HOLD = """
import sys, pathlib
from oceanfs.statedir import lock
lock.RENEW_S = 0.02
with lock.locked_on_all_hosts(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def hosts(tmp_path, fuse, namespaces, request):
    """The server's own path to a directory, and those of two clients."""
    (shared := tmp_path / "server").mkdir()
    with ExitStack() as stack:
        views = (as_another_host(shared, tmp_path / name, forwards_locks=request.param) for name in ("one", "two"))
        yield shared, *map(stack.enter_context, views)


def holder_of(directory):
    holder = subprocess.Popen([sys.executable, "-c", HOLD, directory], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert holder.stdout.readline() == b"\n"
    return holder


@pytest.mark.parametrize("hosts", [True], indirect=True)
def test_a_second_host_is_refused_until_the_first_has_stopped(hosts, tmp_path):
    with closing(Fleet(tmp_path / "homes")) as fleet, fleet.watched():
        here, there = fleet.device("here"), fleet.device("there")
        here.state, there.state = hosts[1] / "state", hosts[2] / "state"
        (here.init().mount().root / "file").write_text("saved here")
        supervisor = supervisor_pid(StateDirectory(here.state))
        for command in (("mount", there.root), ("stop",)):
            assert f"in use on another host, {os.uname().nodename!r}" in there.refusal(*command)
        assert "in use on another host" in there.ctl("doctor", code=1).stdout
        assert supervisor_pid(StateDirectory(here.state)) == supervisor
        here.stop()
        assert (there.mount().root / "file").read_text() == "saved here"


@pytest.mark.parametrize("hosts", [True], indirect=True)
def test_a_server_and_its_client_keep_each_other_out(hosts):
    for first, second in (hosts[:2], hosts[1::-1]):
        with holder_of(first), pytest.raises(InUseElsewhere), lock.locked_on_all_hosts(second):
            pass


@pytest.mark.parametrize("hosts", [False], indirect=True)
def test_where_locks_stay_on_each_host_a_lease_holds_while_it_is_renewed(hosts, monkeypatch):
    _, one, two = hosts
    monkeypatch.setattr(lock, "RENEW_S", 0.1)
    with holder_of(one) as holder:
        with pytest.raises(InUseElsewhere), lock.locked_on_all_hosts(two):
            pass
        holder.kill()
    monkeypatch.setattr(lock, "LEASE_S", 0.1)
    with lock.locked_on_all_hosts(two):
        assert str(two.stat().st_dev) in (two / "lock").read_text()


@pytest.mark.parametrize("hosts", [False], indirect=True)
def test_a_holder_ends_when_it_finds_that_another_host_has_taken_its_lease(hosts):
    _, one, two = hosts
    with holder_of(two):
        rival = (two / "lock").read_bytes()
    with holder_of(one) as holder:

        def has_ended():
            with (two / "lock").open("r+b") as lease:
                lease.write(rival)
            return holder.poll() is not None

        wait_for(has_ended, "the holder to end")
    assert holder.returncode == 1
