"""The WebDAV server's settings and its links, as the state directory keeps them. Both hold secrets."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from oceanfs.api.protocol import to_json
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.errors import OceanError
from oceanfs.net.address import Address
from oceanfs.statedir.directory import StateDirectory, write_private

T = TypeVar("T")

WEBDAV_FORMAT = 1
DEFAULT_ADDRESS = Address("127.0.0.1", 7413)


@dataclass(frozen=True, slots=True)
class WebdavSettings:
    """How the server is to run. The password outlasts turning it off, since clients have saved it."""

    is_on: bool
    listen: str
    password: str
    read_only: bool = False
    certificate: str | None = None
    key: str | None = None
    """This and `certificate` are the user's own files."""
    host: str | None = None
    """The state directory of the folder whose server serves this one, under `name`. None for a server of its own."""
    name: str | None = None
    hosted: tuple[str, ...] = ()
    """The state directories of the folders that have asked for this one's server. Their own settings decide."""


@dataclass(frozen=True, slots=True)
class KeptLink:
    """A link. Its `id` is no secret, and names it in commands."""

    id: str
    secret: str
    path: str
    lineage: int
    """The number by which the linked file is known through all its saves."""
    is_directory: bool
    expires_ns: int


@dataclass(frozen=True, slots=True)
class _KeptLinks:
    links: tuple[KeptLink, ...]


def listen_address(text: str) -> Address:
    """Reads `--listen`, in which the port may be left out."""
    address = Address.parse(text)
    return address if re.search(r":[0-9]+$", text.strip()) else Address(address.host, DEFAULT_ADDRESS.port)


def kept_webdav_settings(state: StateDirectory) -> WebdavSettings | None:
    return _read(state.webdav_file, WebdavSettings, "run `oceanfs-ctl serve` again")


def readable_webdav_settings(state: StateDirectory) -> WebdavSettings | None:
    """A damaged file counts as none, so that `serve` replaces it, and it harms no other folder."""
    with suppress(OceanError, OSError):
        return kept_webdav_settings(state)
    return None


def hosted_by(state: StateDirectory, settings: WebdavSettings) -> dict[str, WebdavSettings]:
    """Returns the settings of the other folders that this one's server is to serve, by their state directories."""
    found = {each: readable_webdav_settings(StateDirectory(Path(each))) for each in settings.hosted}
    return {path: each for path, each in found.items() if each and each.is_on and each.host == str(state.path)}


def server_settings(state: StateDirectory) -> WebdavSettings | None:
    """Returns a folder's settings if its daemon is to run a server, for itself or for others."""
    kept = readable_webdav_settings(state)
    return kept if kept and kept.host is None and (kept.is_on or hosted_by(state, kept)) else None


def keep_webdav_settings(state: StateDirectory, settings: WebdavSettings) -> None:
    _write(state.webdav_file, settings)


def kept_links(state: StateDirectory) -> tuple[KeptLink, ...]:
    kept = _read(state.links_file, _KeptLinks, "make the links again")
    return () if kept is None else kept.links


def keep_links(state: StateDirectory, links: Iterable[KeptLink]) -> None:
    _write(state.links_file, _KeptLinks(tuple(links)))


def _read(file: Path, kind: type[T], advice: str) -> T | None:
    try:
        fields = json.loads(file.read_bytes())
        if isinstance(fields, dict) and fields.pop("format", None) == WEBDAV_FORMAT:
            return build(kind, fields)
    except FileNotFoundError:
        return None
    except (ValueError, Malformed):
        pass
    raise Malformed(f"{file} is damaged, or from a later release; {advice}.")


def _write(file: Path, record: object) -> None:
    write_private(file, json.dumps({"format": WEBDAV_FORMAT, **json.loads(to_json(record))}).encode())
