"""The WebDAV server's settings and its links, as the state directory keeps them. Both hold secrets."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from oceanfs.api.protocol import to_json
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.statedir.directory import StateDirectory, write_private

T = TypeVar("T")

WEBDAV_FORMAT = 1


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


def kept_webdav_settings(state: StateDirectory) -> WebdavSettings | None:
    return _read(state.webdav_file, WebdavSettings, "run `oceanfs-ctl serve` again")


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
