"""Streams a file as it is, or a directory as a tar file, from one state of each folder that it reaches."""

import base64
import json
import os
import tarfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from oceanfs.api.call import stream
from oceanfs.api.page import Download, PageEntry
from oceanfs.api.steps import run_blocking
from oceanfs.errors import WrongKind
from oceanfs.ui.access import PageAccess
from oceanfs.ui.nesting import folder_key, is_within, locate, shared_directories, state_with_key

Write = Callable[[bytes | bytearray], None]

ROOT_NAME = "volume"
_TAR_TYPES = {"file": tarfile.REGTYPE, "directory": tarfile.DIRTYPE, "symlink": tarfile.SYMTYPE}


def download_address(access: PageAccess, state: Path, entry: PageEntry | None, when: str | None) -> str | None:
    if entry is None or entry.kind not in ("file", "directory"):
        return None
    ticket = base64.urlsafe_b64encode(json.dumps([folder_key(state), entry.path, when]).encode()).decode()
    return f"/download?file={ticket}&seal={access.sign(ticket)}"


def download(home: Path, ticket: str, begin: Callable[[bytes, int | None], None], write: Write) -> None:
    """Calls `begin` with the name, and the size if that is known, and then `write` with the bytes."""
    key, path, when = json.loads(base64.urlsafe_b64decode(ticket))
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

    read_tree(state_with_key(home, key), Download(path, when), on_entry, write)
    if tar is not None:
        tar.end()


def read_tree(state: Path, request: Download, on_entry: Callable[[PageEntry], object], on_data: Write) -> None:
    """In the present, a shared directory's content comes from its own folder, and the hidden copy is passed over."""
    found = locate(state, request.path, request.when)
    shared = shared_directories(found.state) if request.when is None else {}
    met, is_hidden = list[str](), False

    def take(entry: PageEntry | None, data: bytearray) -> None:
        nonlocal is_hidden
        if entry is not None:
            is_hidden = any(is_within(entry.path, directory) for directory in shared)
            met.extend([found.outer(entry).path] * (entry.path in shared))
        if not is_hidden:
            on_data(data) if entry is None else on_entry(found.outer(entry))

    run_blocking(stream(found.state, replace(request, path=found.path), take))
    for directory in met:
        read_tree(state, replace(request, path=directory), on_entry, on_data)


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
