"""Programs that watch a directory, for tests and benchmarks. Each prints one line for each event."""

import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from testkit.devices import PATIENCE_S, Argument, wait_for

CHANGES = "create,delete,delete_self,modify,close_write,attrib,move,move_self"

_WATCHDOG = """
import sys, threading
from watchdog.events import FileSystemEventHandler
from watchdog.observers import Observer

class Printer(FileSystemEventHandler):
    def on_any_event(self, event):
        if event.event_type not in ("opened", "closed_no_write"):
            print(type(event).__name__, event.src_path, event.dest_path, flush=True)

observer = Observer()
observer.schedule(Printer(), sys.argv[1], recursive=True)
observer.start()
threading.Event().wait()
"""
_NODE = "require('fs').watch(process.argv[1], (kind, name) => console.log(kind, name))"


def inotifywait(*paths: Argument, recursive: bool = False) -> list[Argument]:
    return ["inotifywait", "-mq", *["-r"] * recursive, "-e", CHANGES, "--format", "%e %w%f", *paths]


def watchdog(path: Argument) -> list[Argument]:
    return [sys.executable, "-c", _WATCHDOG, path]


def gio(path: Argument) -> list[Argument]:
    return ["stdbuf", "-oL", "gio", "monitor", "--dir", path]


def node(path: Argument) -> list[Argument]:
    return ["node", "-e", _NODE, path]


class Watcher:
    """A running program's lines, with the directory that it watches taken out of them."""

    def __init__(self, process: "subprocess.Popen[str]", directory: Path) -> None:
        self.pid, self._process, self._lines = process.pid, process, queue.Queue[str]()
        self._reader = threading.Thread(target=self._read, args=(process, directory))
        self._reader.start()

    def until(self, is_last: Callable[[str], bool] | str) -> list[str]:
        """Returns the lines before the first that passes the test, or that contains the text."""
        lines: list[str] = []
        while True:
            try:
                line = self._lines.get(timeout=PATIENCE_S)
            except queue.Empty:
                state = "is running" if (code := self._process.poll()) is None else f"ended with {code}"
                raise AssertionError(f"the watcher {state}, and gave no {is_last!r} after {lines[-50:]}") from None
            if is_last in line if isinstance(is_last, str) else is_last(line):
                return lines
            lines.append(line)

    def _read(self, process: "subprocess.Popen[str]", directory: Path) -> None:
        assert process.stdout is not None
        for line in process.stdout:
            self._lines.put(line.replace(f"{directory}/", "").replace(str(directory), ".").strip())


@contextmanager
def watching(command: Sequence[Argument], directory: Path, *marked: Path | int) -> Iterator[Watcher]:
    """Runs a watcher, and yields once the kernel has its marks on these paths or inodes, or else on the directory."""
    numbers = [each if isinstance(each, int) else each.lstat().st_ino for each in marked or [directory]]
    wanted = {b" ino:%x " % number for number in numbers}
    with subprocess.Popen(command, stdout=subprocess.PIPE, errors="surrogateescape") as process:
        watcher = Watcher(process, directory)
        try:
            wait_for(lambda: all(map(_marks_of(process.pid).__contains__, wanted)), f"{command[0]} to watch")
            yield watcher
        finally:
            process.kill()
            watcher._reader.join()


def _marks_of(pid: int) -> bytes:
    found = b""
    for name in os.listdir(f"/proc/{pid}/fdinfo"):
        try:
            found += Path(f"/proc/{pid}/fdinfo/{name}").read_bytes()
        except FileNotFoundError:
            continue
    return found


def helper_of(daemon_pid: int) -> int | None:
    """Returns the pid of the daemon's replay helper, if one is running."""
    for task in Path(f"/proc/{daemon_pid}/task").iterdir():
        try:
            for child in (task / "children").read_text().split():
                if b"replay.helper" in Path(f"/proc/{child}/cmdline").read_bytes():
                    return int(child)
        except (FileNotFoundError, ProcessLookupError):
            continue
    return None
