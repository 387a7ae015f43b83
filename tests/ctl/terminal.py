"""A command whose stderr is a terminal."""

import fcntl
import os
import re
import select
import signal
import struct
import subprocess
import termios
from contextlib import contextmanager, suppress

from testkit.devices import PATIENCE_S, wait_for


class Terminal:
    def __init__(self, process, screen):
        self._process, self._screen, self._shown = process, screen, b""

    @property
    def text(self):
        with suppress(OSError):  # the command has ended
            while select.select([self._screen], [], [], 0)[0]:
                self._shown += os.read(self._screen, 1 << 16)
        return re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", self._shown.decode(errors="replace"))

    def wait_to_show(self, pattern):
        wait_for(lambda: re.search(pattern, self.text), f"the terminal to show {pattern}")

    def interrupt(self):
        """Returns the last line."""
        self._process.send_signal(signal.SIGINT)
        wait_for(lambda: self.text and self._process.poll() is not None, "the command to end")
        assert (self._process.returncode, self._process.stdout.read()) == (1, b"")
        assert "Traceback" not in self.text
        return self.text.splitlines()[-1]


@contextmanager
def on_terminal(device, *arguments, typed=None):
    screen, line = os.openpty()
    fcntl.ioctl(line, termios.TIOCSWINSZ, struct.pack("4H", 24, 120, 0, 0))
    environment = device.environment | {"TERM": "xterm", "COLUMNS": "120"}
    streams = {"stdin": subprocess.DEVNULL if typed is None else line, "stdout": subprocess.PIPE, "stderr": line}
    with subprocess.Popen(device.command(*arguments), env=environment, **streams) as process:
        os.close(line)
        os.write(screen, typed or b"")
        try:
            yield Terminal(process, screen)
        finally:
            process.kill()
            process.wait(PATIENCE_S)
            os.close(screen)
