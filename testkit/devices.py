"""Real devices for end-to-end tests: `oceanfs-ctl`, its daemon and its mount, each listening on loopback only."""

import json
import os
import re
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pytest

from oceanfs import Client
from oceanfs.api.files import Conflict
from oceanfs.api.mount_table import mounts
from oceanfs.api.protocol import socket_address
from oceanfs.api.status import Status
from oceanfs.statedir import enrolment
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.launch import clear_dead_mounts, end_supervised, ensure_running

T = TypeVar("T")
Argument = str | bytes | os.PathLike[str]
Result = subprocess.CompletedProcess[str]

CTL = str(Path(sys.executable).with_name("oceanfs-ctl"))
ANY_PORT = "127.0.0.1:0"
NO_MULTICAST = {"OCEANFS_NO_MDNS": "1"}
"""For every daemon, should one listen on a real network. A test of mDNS takes it away, in namespaces of its own."""
NO_PORT_MAPPING = {"OCEANFS_NO_PORT_MAPPING": "1"}
"""For every daemon but those behind the routers of `testkit.routers`, so that none asks a real router for a port."""
NO_DESKTOP = {"DBUS_SESSION_BUS_ADDRESS": "disabled:"}
"""For every daemon, so that none notifies a real desktop. A test of notifications names a bus of its own."""
os.environ.update(NO_MULTICAST | NO_PORT_MAPPING | NO_DESKTOP)
PATIENCE_S = 60
HUNG_S = 200
"""Less than pytest's own timeout, whose signal cannot interrupt a call into a hung mount."""

_ALARM = re.compile(r"^(?:\S+ \S+ (?:ERROR|CRITICAL) .*|Traceback .*|Fatal Python error.*)", re.MULTILINE)


def wait_for(condition: Callable[[], T], what: str, timeout_s: float = PATIENCE_S) -> T:
    """Returns the condition's first true value."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"after {timeout_s} s, still waiting for {what}"
        time.sleep(0.01)
    return value


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def run(*command: Argument, code: int | None = 0, **options: Any) -> Result:
    """Runs a program to its end, and checks its exit code unless `code` is None."""
    options = {"stdin": subprocess.DEVNULL, "timeout": PATIENCE_S * 2, **options}
    result = subprocess.run(command, capture_output=True, errors="surrogateescape", check=False, **options)
    assert code in (None, result.returncode), f"{command} gave {result.returncode}:\n{result.stdout}{result.stderr}"
    return result


def sentence_of(result: Result) -> str:
    """Checks that a command failed as it should: exit code 1, no result, and one sentence."""
    assert (result.returncode, result.stdout) == (1, ""), result
    assert re.fullmatch(r"[^\n]+[.?]\n", result.stderr), result.stderr
    assert "internal error" not in result.stderr
    return result.stderr


class Device:
    """One real device: a state directory, its daemon and its mount.

    `ctl` is the real command. The other methods take the same steps without its start-up time.
    """

    def __init__(self, home: Path, name: str) -> None:
        self.name, self.home = name, home
        self.state, self.root = home / "state", home / "mount"
        self.expected_errors: list[str] = []
        """Patterns for the lines of daemon.log that would otherwise fail the test."""
        self._checked_bytes = 0
        home.mkdir(parents=True)

    def __repr__(self) -> str:
        return f"Device({self.name})"

    @property
    def client(self) -> Client:
        return Client(self.state)

    @property
    def environment(self) -> dict[str, str]:
        """Keeps a command that finds no device away from the real user's."""
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("OCEANFS_", "XDG_"))}
        return {**inherited, **NO_MULTICAST, **NO_PORT_MAPPING, "HOME": str(self.home)}

    def command(self, *arguments: Argument) -> list[Argument]:
        return [CTL, "--state", self.state, *arguments]

    def ctl(self, *arguments: Argument, code: int | None = 0, **options: Any) -> Result:
        return run(*self.command(*arguments), code=code, **{"env": self.environment, "cwd": self.home, **options})

    def json(self, *arguments: Argument) -> Any:
        return json.loads(self.ctl(*arguments, "--json").stdout)

    def refusal(self, *arguments: Argument, **options: Any) -> str:
        return sentence_of(self.ctl(*arguments, code=None, **options))

    def init(self, listen: str = ANY_PORT) -> "Device":
        enrolment.init(StateDirectory(self.state), self.name, listen)
        return self

    def join(self, token: str, listen: str = ANY_PORT, *, cache_size: str | None = None) -> "Device":
        """With a `cache_size` it is lazy."""
        state = StateDirectory(self.state)
        enrolment.join(state, token, self.name, listen, lazy=cache_size is not None, cache_size=cache_size)
        return self.start()

    def start(self) -> "Device":
        """With no mount, even if it was killed with one."""
        clear_dead_mounts(state := StateDirectory(self.state))
        ensure_running(state)
        return self

    def mount(self, *, allow_other: bool = False, read_only: bool = False, strict: bool = False) -> "Device":
        """Starts the daemon if need be."""
        self.start().client.mount(self.root, allow_other=allow_other, read_only=read_only, strict=strict)
        return self

    def stop(self) -> None:
        with self._ending():
            self.client.stop()

    def restart(self) -> None:
        self.stop()
        self.mount()

    def kill(self) -> None:
        """Kills the daemon so that it stays dead, and so does its mount."""
        end_supervised(StateDirectory(self.state), self.crash)

    def crash(self) -> None:
        """Kills only the daemon, which its supervisor then starts again."""
        with self._ending() as process, suppress(ProcessLookupError):
            if process is not None:
                signal.pidfd_send_signal(process, signal.SIGKILL)

    def status(self) -> Status:
        return self.client.status()

    def sync(self) -> int:
        return self.client.sync(timeout_s=PATIENCE_S)

    def warnings(self) -> dict[str, str]:
        """What `status` warns of, by kind."""
        return {each.kind: str(each) for each in self.status().cautions}

    def configure(self, key: str, *values: str) -> None:
        self.client.configure(key, values)

    def go_offline(self) -> None:
        self.configure("offline", "true")

    def go_online(self) -> None:
        self.configure("offline", "false")

    def connected(self) -> set[str]:
        return {member.name for member in self.status().members if member.connected} - {self.name}

    def neighbours(self) -> set[str]:
        return {member.name for member in self.status().members if member.neighbour} - {self.name}

    def log(self) -> str:
        return StateDirectory(self.state).log_file.read_text(errors="replace")

    def pid(self) -> int | None:
        """The kernel says who listens on the control socket, so this works on a hung daemon too."""
        with suppress(OSError), socket.socket(socket.AF_UNIX) as probe, socket_address(self.state) as address:
            probe.setblocking(False)
            probe.connect(address)
            return int(struct.unpack("iII", probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0])
        return None

    def mountpoints(self) -> list[Path]:
        return [mounted.mountpoint for mounted in mounts() if mounted.state == self.state]

    def complaints(self) -> str:
        """What has been logged since the last call, if there is an unexpected error in it."""
        log = StateDirectory(self.state).log_file
        data = log.read_bytes() if log.exists() else b""
        text, self._checked_bytes = data[self._checked_bytes :].decode(errors="replace"), len(data)
        expected, self.expected_errors = self.expected_errors, []
        if all(any(re.search(pattern, line) for pattern in expected) for line in _ALARM.findall(text)):
            return ""
        return f"{self.name} logged:\n{text}\n"

    @contextmanager
    def _ending(self) -> Iterator[int | None]:
        process = None
        with suppress(ProcessLookupError):
            process = None if (pid := self.pid()) is None else os.pidfd_open(pid)
        try:
            yield process
            assert process is None or select.select([process], [], [], PATIENCE_S)[0], f"{self.name} did not end"
        finally:
            if process is not None:
                os.close(process)


class Fleet:
    """The devices under one directory. It answers for their daemons, mounts and logs."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory.resolve()
        self.devices: list[Device] = []

    def device(self, name: str) -> Device:
        """One with no volume yet."""
        self.devices.append(device := Device(self.directory / name, name))
        return device

    def founder(self, name: str = "ann") -> Device:
        """Running, and not mounted."""
        return self.device(name).init().start()

    def invited(self, admin: Device, name: str, role: str = "writer", *, voter: bool | None = None) -> Device:
        """Running and connected, and not mounted."""
        device = self.device(name).join(admin.client.invite(role, voter=voter))
        wait_for(lambda: admin.name in device.connected(), f"{name} to connect")
        return device

    def lazy(self, admin: Device, name: str, cache_size: str = "4M") -> Device:
        """A mounted writer."""
        device = self.device(name).join(admin.client.invite(), cache_size=cache_size)
        wait_for(lambda: admin.name in device.connected(), f"{name} to connect")
        return device.mount()

    def mounted(self, *names: str) -> list[Device]:
        """Writers of one new volume, each connected to all the others. The first is its admin."""
        admin = self.founder(names[0])
        devices = [device.mount() for device in (admin, *(self.invited(admin, name) for name in names[1:]))]
        wait_until_connected(*devices)
        return devices

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Around one test: frees it from a hung mount, and fails it for an error in a log."""
        watchdog = threading.Timer(HUNG_S, self._kill)
        watchdog.start()
        try:
            yield
        finally:
            watchdog.cancel()
        complaints = "".join(device.complaints() for device in self.devices)
        assert not complaints, complaints

    def close(self) -> None:
        try:
            self._kill()
        finally:
            for mounted in reversed(mounts()):
                if mounted.state.is_relative_to(self.directory):
                    run("fusermount3", "-uz", "--", mounted.mountpoint, code=None)

    def _kill(self) -> None:
        for device in self.devices:
            device.kill()


@contextmanager
def apart(*devices: Device) -> Iterator[None]:
    for device in devices:
        device.go_offline()
    try:
        yield
    finally:
        for device in devices:
            device.go_online()


@dataclass(frozen=True)
class Pair:
    """Two mounted devices, and one directory as each of them shows it."""

    ann: Device
    bob: Device
    here: Path
    """On ann."""
    there: Path
    """The same directory, on bob."""

    def settle(self) -> None:
        settle(self.ann, self.bob)

    def conflicts(self, device: Device) -> list[Conflict]:
        """Those in this test's directory. Other tests share the volume, and leave conflicts in theirs."""
        return [each for each in device.client.conflicts() if each.path.split("/")[0] == self.here.name]


def wait_until_connected(*devices: Device) -> None:
    names = {device.name for device in devices}
    wait_for(lambda: all(names <= {device.name, *device.connected()} for device in devices), f"{names} to connect")


def settle(*devices: Device) -> None:
    """Waits until what each has written is committed, and all show the same version."""

    def agree() -> bool:
        for device in (*devices, *devices):
            device.sync()
        reports = [device.status() for device in devices]
        return len({report.vguid for report in reports}) == 1 and not any(report.pending for report in reports)

    wait_for(agree, f"{devices} to agree")


@contextmanager
def fails_with(code: int) -> Iterator[None]:
    """Expects a system call to fail with this errno."""
    with pytest.raises(OSError) as raised:
        yield
    assert raised.value.errno == code, raised.value
