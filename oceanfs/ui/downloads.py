"""Streams a file as it is, or a directory as a tar file, from one state."""

import base64
import json
import os
import tarfile
from collections.abc import Callable
from pathlib import Path

from oceanfs.api.call import stream
from oceanfs.api.page import Download, PageEntry
from oceanfs.api.steps import run_blocking
from oceanfs.errors import WrongKind
from oceanfs.ui.access import PageAccess

Write = Callable[[bytes | bytearray], None]

ROOT_NAME = "volume"
_TAR_TYPES = {"file": tarfile.REGTYPE, "directory": tarfile.DIRTYPE, "symlink": tarfile.SYMTYPE}


def download_address(access: PageAccess, entry: PageEntry | None, when: str | None) -> str | None:
    if entry is None or entry.kind not in ("file", "directory"):
        return None
    ticket = base64.urlsafe_b64encode(json.dumps([entry.path, when]).encode()).decode()
    return f"/download?file={ticket}&seal={access.sign(ticket)}"


def download(state: Path, ticket: str, begin: Callable[[bytes, int | None], None], write: Write) -> None:
    """Calls `begin` with the name, and the size if that is known, and then `write` with the bytes."""
    path, when = json.loads(base64.urlsafe_b64decode(ticket))
    name, tar = os.path.basename(path) or ROOT_NAME, None

    def on_entry(entry: PageEntry) -> None:
        nonlocal tar
        if tar is None and entry.kind == "file":
            begin(_harmless(name), entry.size_bytes)
            return
        if tar is None and entry.kind != "directory":
            raise WrongKind("That is no longer a file or a directory; load the page again.")
        if tar is None:
            begin(_harmless(name) + b".tar", None)
            tar = _Tar(write)
        tar.add(f"{name}/{entry.path.removeprefix(path).lstrip('/')}".rstrip("/"), entry)

    read_tree(state, Download(path, when), on_entry, write)
    if tar is not None:
        tar.end()


def read_tree(state: Path, request: Download, on_entry: Callable[[PageEntry], object], on_data: Write) -> None:
    run_blocking(stream(state, request, lambda entry, data: on_data(data) if entry is None else on_entry(entry)))


def _harmless(name: str) -> bytes:
    return "".join(character if character.isprintable() else "_" for character in name).encode()


class _Tar:
    """Writes what goes between the files' bytes. `tarfile` would pull those, and here they are pushed."""

    def __init__(self, write: Write) -> None:
        self._write, self._padding = write, b""

    def add(self, name: str, entry: PageEntry) -> None:
        if entry.kind in _TAR_TYPES:
            info = tarfile.TarInfo(name)
            info.type, info.mode, info.mtime = _TAR_TYPES[entry.kind], entry.mode & 0o777, int(entry.mtime) // 10**9
            info.size, info.linkname = entry.size_bytes * (entry.kind == "file"), entry.target or ""
            self._write(self._padding + info.tobuf(tarfile.PAX_FORMAT))
            self._padding = bytes(-info.size % tarfile.BLOCKSIZE)

    def end(self) -> None:
        self._write(self._padding + bytes(2 * tarfile.BLOCKSIZE))
