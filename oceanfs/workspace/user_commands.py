"""Runs the user's own commands. They come from this device's settings alone, and no shell reads a name."""

import logging
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import trio

from oceanfs.errors import OceanError
from oceanfs.volume.ignore import setting_bytes

log = logging.getLogger(__name__)

MAX_LOGGED_BYTES = 2000
MAX_OUTPUT_BYTES = 64 << 20
OUTPUT_CHECK_S = 0.05
MAX_SYMLINKS = 40


class CommandFailed(OceanError):
    """One of the user's commands could not be run, ran for too long, or gave no usable result."""


def placeholders_in(command: Sequence[str]) -> set[str]:
    """Returns the placeholders, which must be whole arguments. Inside a shell's script, a name would become code."""
    return {argument[1:-1] for argument in command[1:] if re.fullmatch(r"\{[a-z]+\}", argument)}


def as_argument(path: bytes) -> bytes:
    """Spells a path so that it cannot be read as an option."""
    return b"./" + path if path.startswith(b"-") else path


@dataclass(frozen=True, slots=True)
class CommandRunner:
    """Runs resolvers and hooks, each in a directory of its own, with limits on time and output."""

    directory: Path
    """A private directory outside the mount, for the commands' files."""
    mountpoints: Callable[[], list[Path]]

    @contextmanager
    def place(self) -> Iterator[Path]:
        self.directory.mkdir(mode=0o700, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.directory, ignore_cleanup_errors=True) as path:
            yield Path(path)

    async def run(self, command: Sequence[str], values: Mapping[str, bytes], place: Path, timeout_s: float) -> None:
        """Runs a command with its output going to `place`/stdout. Every process that it starts ends with it."""
        command = [os.fsdecode(setting_bytes(word)) for word in command]
        program = await trio.to_thread.run_sync(self._find, command)
        by_placeholder = {f"{{{name}}}": value for name, value in values.items()}
        arguments = [program, *(by_placeholder.get(each, os.fsencode(each)) for each in command[1:])]
        with (place / "stdout").open("wb") as stdout, (place / "stderr").open("w+b") as stderr:
            try:
                process = await trio.lowlevel.open_process(
                    arguments, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, cwd=place, start_new_session=True
                )
            except OSError as error:
                raise CommandFailed(f"{command[0]} cannot be run ({error.strerror})") from None
            try:
                with trio.move_on_after(timeout_s):
                    while process.returncode is None:
                        with trio.move_on_after(OUTPUT_CHECK_S):
                            await process.wait()
                        if max(os.fstat(each.fileno()).st_size for each in (stdout, stderr)) > MAX_OUTPUT_BYTES:
                            raise CommandFailed(f"{command[0]} printed more than {MAX_OUTPUT_BYTES >> 20} MiB")
            finally:
                code = process.returncode
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
                with trio.CancelScope(shield=True), trio.move_on_after(1):
                    await process.wait()
            if code != 0:
                how = f"took more than {timeout_s:g} s" if code is None else f"exited with {code}"
                said = os.pread(stderr.fileno(), MAX_LOGGED_BYTES, 0).decode(errors="replace").strip()
                raise CommandFailed(f"{command[0]} {how}" + f", saying {said!r}" * bool(said))

    def _find(self, command: Sequence[str]) -> bytes:
        """Finds the program, and refuses one inside the volume. So too a file argument, which may be a script."""
        found = shutil.which(os.path.expanduser(command[0]))
        if found is None:
            raise CommandFailed(f"{command[0]} was not found, or is not executable")
        for word in (found, *filter(os.path.isfile, filter(os.path.isabs, command[1:]))):
            if any(step.is_relative_to(mountpoint) for step in _way_to(word) for mountpoint in self.mountpoints()):
                raise CommandFailed(f"{word} is inside the volume, where any writer could change it")
        return os.fsencode(os.path.abspath(found))


def _way_to(word: str) -> Iterator[Path]:
    """Yields each directory on the way to a file, since a symlink in the volume is as changeable as a file."""
    path = Path(word).absolute()
    for _ in range(MAX_SYMLINKS):
        yield from (each.resolve() for each in path.parents)
        if not path.is_symlink():
            return
        path = path.parent / path.readlink()
