"""rsync and Unison, each between a local tree and its own server on loopback."""

import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from testkit.devices import Argument, free_address, run, wait_for

PATIENCE_S = 900
UNISON_SKIPPED = 1


class Rsync:
    """Synchronizes a local tree with a remote one through an rsync daemon."""

    name = "rsync -a"

    def __init__(self, local: Path, place: Path) -> None:
        self.local, self.remote, self.address = local, place / "remote", free_address()
        self._settings = place / "rsyncd.conf"
        self._settings.write_text(
            f"use chroot = no\nreverse lookup = no\nlog file = {place}/log\n"
            f"[tree]\npath = {self.remote}\nread only = no\nuid = {os.getuid()}\ngid = {os.getgid()}\n"
        )
        self._url = f"rsync://{self.address}/tree/"

    def server(self) -> list[Argument]:
        host, port = self.address.split(":")
        return ["rsync", "--daemon", "--no-detach", f"--config={self._settings}", f"--address={host}", f"--port={port}"]

    def push(self) -> None:
        run("rsync", "-a", f"{self.local}/", self._url, timeout=PATIENCE_S)

    def exchange(self) -> None:
        """The nearest it comes to two-way: the newer file wins."""
        run("rsync", "-au", f"{self.local}/", self._url, timeout=PATIENCE_S)
        run("rsync", "-au", self._url, f"{self.local}/", timeout=PATIENCE_S)


class Unison:
    """Synchronizes a local tree with a remote one through a Unison server."""

    name = "Unison"

    def __init__(self, local: Path, place: Path) -> None:
        self.local, self.remote, self.address = local, place / "remote", free_address()
        self._command: list[Argument] = ["env", f"UNISON={place}/archives", "unison"]

    def server(self) -> list[Argument]:
        host, port = self.address.split(":")
        return [*self._command, "-socket", port, "-listen", host]

    def push(self) -> None:
        self.exchange()

    def exchange(self) -> None:
        roots = self.local, f"socket://{self.address}/{self.remote}"
        result = run(*self._command, *roots, "-batch", "-silent", "-times", "-log=false", code=None, timeout=PATIENCE_S)
        assert result.returncode in (0, UNISON_SKIPPED), result.stderr


Rival = Rsync | Unison
RIVALS = (Rsync, Unison)


@contextmanager
def in_step(kind: Callable[[Path, Path], Rival], local: Path, place: Path) -> Iterator[Rival]:
    """With its server running, on a copy of `local` that it has already compared once."""
    rival = kind(local, place)
    run("cp", "-a", local, rival.remote, timeout=PATIENCE_S)
    nowhere = subprocess.DEVNULL
    with subprocess.Popen(rival.server(), stdin=nowhere, stdout=nowhere, stderr=nowhere) as server:
        try:
            wait_for(lambda: _is_listening(rival.address), f"the server of {rival.name}")
            rival.push()
            yield rival
        finally:
            server.kill()


def _is_listening(address: str) -> bool:
    return bool(run("ss", "--tcp", "--listening", "--no-header", "src", address).stdout)
