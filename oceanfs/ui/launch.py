"""Starts, finds and stops the page's server. It tells its token over a socket, so that is never on a disk.

One server covers a group of folders. Its socket, lock and log are in the state directory of the first of them.
"""

import os
import select
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

from oceanfs.api.lifecycle import Stop
from oceanfs.api.protocol import Request, Result, from_line, socket_address
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.folder_group import folders_with
from oceanfs.statedir.launch import BUSY, HANDOVER_S, READY
from oceanfs.syscalls import pidfd_open
from oceanfs.ui.nesting import folder_key

SOCKET_NAME, LOCK_NAME, LOG_NAME = "ui.sock", "ui.lock", "ui.log"
RETRY_S = 0.05
OPENER_PATIENCE_S = 2


@dataclass(frozen=True, slots=True)
class ServedPage:
    """Where the page is served, and by which process. The field names are the keys of `--json`."""

    url: str
    port: int
    pid: int


class GetPage(Request[ServedPage]):
    """Asks the page's server, on its own socket, where it serves the folder with a key."""

    folder: str = ""


class GetOneUseUrl(Request[str]):
    """Asks the page's server for an address that works once."""

    folder: str = ""


def ensure_served(state: StateDirectory, port: int) -> ServedPage:
    """Starts the page's server unless it is running. Port 0 means any."""
    deadline_s = time.monotonic() + HANDOVER_S
    while (page := _ask(state, GetPage(folder_key(state.path)))) is None:
        answer = _spawn(home := _homes(state)[0], port)
        if answer not in (READY, BUSY) or time.monotonic() > deadline_s:
            cause = "" if answer in (READY, BUSY) else answer
            raise OceanError(cause or f"The page's server did not start; see {home.path / LOG_NAME}.")
        if answer == BUSY:  # another is starting or ending
            time.sleep(RETRY_S)
    if port not in (0, page.port):
        raise OceanError(f"The page is already served on port {page.port}; run `oceanfs-ctl ui --stop` first.")
    return page


def stop(state: StateDirectory) -> bool:
    """Stops the page's server, waits until its port is free, and returns whether there was one."""
    if (page := _ask(state, GetPage())) is None:
        return False
    process = None
    with suppress(OSError):
        process = pidfd_open(page.pid)
    _ask(state, Stop())
    if process is not None:
        select.select([process], [], [], HANDOVER_S)
        os.close(process)
    return True


def open_in_browser(state: StateDirectory) -> bool:
    """Anybody may read a program's arguments, so the browser gets an address that works once."""
    has_screen = any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY"))
    opener = shutil.which(os.environ.get("BROWSER", "")) or (has_screen and shutil.which("xdg-open"))
    if not opener or (once := _ask(state, GetOneUseUrl(folder_key(state.path)))) is None:
        return False
    null = subprocess.DEVNULL
    process = subprocess.Popen([opener, once], stdin=null, stdout=null, stderr=null, start_new_session=True, cwd="/")
    with suppress(subprocess.TimeoutExpired):
        return process.wait(OPENER_PATIENCE_S) == 0
    return True


def _homes(state: StateDirectory) -> list[StateDirectory]:
    return [StateDirectory(each.state) for each in folders_with(state.top.path)] or [state.top]


def _ask(state: StateDirectory, request: Request[Result]) -> Result | None:
    """Makes a call on the page's own socket. Returns None if there is no server.

    The server may have been started when another folder was the first.
    """
    return next((answer for home in _homes(state) if (answer := _ask_at(home, request)) is not None), None)


def _ask_at(state: StateDirectory, request: Request[Result]) -> Result | None:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(HANDOVER_S)
        try:
            with socket_address(state.path, SOCKET_NAME) as address:
                connection.connect(address)
            connection.sendall(request.to_line())
            with connection.makefile("rb") as replies:
                line = replies.readline()
        except (FileNotFoundError, ConnectionError):
            return None
        except TimeoutError:
            raise OceanError("The page's server does not answer; end the process that runs `oceanfs.ui`.") from None
    return request.read_result(from_line(line).get("result")) if line else None


def _spawn(state: StateDirectory, port: int) -> str:
    (log_file := state.path / LOG_NAME).touch(0o600)
    with log_file.open("ab") as log:
        started = subprocess.run(
            [sys.executable, "-P", "-m", "oceanfs.ui", str(state.path), str(port)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,
            cwd="/",
            check=False,
        )
    return os.fsdecode(started.stdout)
