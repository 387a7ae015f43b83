"""The page's process. It goes to the background, says on stdout how the start went, and ends with the last daemon."""

import fcntl
import os
import select
import socket
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from oceanfs.api.call import connect
from oceanfs.api.lifecycle import Stop
from oceanfs.api.protocol import from_line, socket_address, to_line
from oceanfs.errors import OceanError, as_sentence
from oceanfs.statedir.folder_group import folders_with
from oceanfs.statedir.launch import BUSY, READY
from oceanfs.ui.launch import LOCK_NAME, LOG_NAME, SOCKET_NAME, GetOneUseUrl, GetPage, ServedPage
from oceanfs.ui.nesting import folder_key
from oceanfs.ui.server import PageServer

CALL_TIMEOUT_S = 2


def main(state: Path, port: int) -> None:
    with ExitStack() as held:
        try:
            lock = os.open(state / LOCK_NAME, os.O_RDWR | os.O_CREAT, 0o600)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            to_daemon = _to_a_daemon(state) or connect(state)
            server = held.enter_context(PageServer(state, port))
            listener = held.enter_context(_listen(state))
            held.callback((state / SOCKET_NAME).unlink, missing_ok=True)
            os.truncate(state / LOG_NAME, 0)
        except BlockingIOError:
            _tell(BUSY)
        except (OceanError, OSError) as error:
            _tell(as_sentence(error))
        else:
            _tell(READY)
            _serve(server, listener, to_daemon)


def _serve(server: PageServer, listener: socket.socket, to_daemon: socket.socket | None) -> None:
    while to_daemon is not None:
        # Nothing is ever asked on the daemon's connection, so it becomes readable only as that daemon ends.
        ready = select.select([to_daemon, listener, server.socket], [], [])[0]
        if to_daemon in ready:
            to_daemon.close()
            to_daemon = _to_a_daemon(server.home)
        elif listener in ready and not _answer(listener, server):
            break
        elif server.socket in ready:
            server.handle_request()


def _to_a_daemon(home: Path) -> socket.socket | None:
    for folder in folders_with(home):
        with suppress(OceanError):
            return connect(folder.state)
    return None


def _listen(state: Path) -> socket.socket:
    (state / SOCKET_NAME).unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    with socket_address(state, SOCKET_NAME) as address:
        listener.bind(address)
    listener.listen()
    return listener


def _tell(answer: str) -> None:
    with suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), os.fsencode(answer))
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())


def _answer(listener: socket.socket, server: PageServer) -> bool:
    """Answers one call on the page's own socket, and returns whether to go on serving."""
    with suppress(OceanError, OSError), listener.accept()[0] as connection, connection.makefile("rb") as requests:
        connection.settimeout(CALL_TIMEOUT_S)
        if (line := requests.readline(1024)) == Stop().to_line():
            return False
        asked, access = from_line(line), server.access
        folder = str(asked.get("arguments", {}).get("folder", ""))
        folder = "" if folder == folder_key(server.home) else folder
        match asked.get("call"):
            case GetPage.WIRE_NAME:
                connection.sendall(to_line(result=ServedPage(access.url_of(folder), access.port, os.getpid())))
            case GetOneUseUrl.WIRE_NAME:
                connection.sendall(to_line(result=access.url_for_one_use(folder)))
    return True


if __name__ == "__main__" and not os.fork():
    os.umask(0o077)
    main(Path(sys.argv[1]), int(sys.argv[2]))
