"""Answers PROPFIND and PROPPATCH. A listing is sent as it is read, so its length costs no memory."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from wsgiref.types import WSGIEnvironment
from xml.etree.ElementTree import Element, tostring
from xml.sax.saxutils import escape, quoteattr

from wsgidav.xml_tools import xml_to_bytes

from oceanfs.api.by_path import GetDiskSpace, PathEntry, SetProperties
from oceanfs.errors import Invalid, NotFound, WrongKind
from oceanfs.volume.inode import MAX_TIME_NS
from oceanfs.webdav.conditions import etag_of, http_date, seconds_in
from oceanfs.webdav.downloads import content_type
from oceanfs.webdav.resources import DavResource, FolderProvider
from oceanfs.webdav.urls import joined, label
from oceanfs.webdav.xml_bodies import parsed_xml

MAX_NAMED = 256

_START = '<?xml version="1.0" encoding="utf-8"?>\n<D:multistatus xmlns:D="DAV:">\n'
_END = "</D:multistatus>\n"
_SUPPORTED_LOCKS = "".join(
    f"<D:lockentry><D:lockscope><D:{scope}/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>"
    for scope in ("exclusive", "shared")
)
_QUOTAS = ("{DAV:}quota-used-bytes", "{DAV:}quota-available-bytes")
_WINDOWS = "{urn:schemas-microsoft-com:}Win32"
_TIMES = ("{DAV:}getlastmodified", _WINDOWS + "LastModifiedTime")


@dataclass(frozen=True, slots=True)
class PropertyQuery:
    """What a PROPFIND asks of each entry."""

    named: tuple[str, ...] = ()
    is_for_all: bool = True
    has_values: bool = True

    @classmethod
    def parse(cls, body: bytes) -> "PropertyQuery":
        if not body.strip():
            return cls()
        root = parsed_xml(body)
        kinds = [each.tag for each in root if each.tag in ("{DAV:}allprop", "{DAV:}propname", "{DAV:}prop")]
        named = dict.fromkeys(each.tag for group in ("prop", "include") for each in root.iterfind(f"{{DAV:}}{group}/*"))
        if root.tag != "{DAV:}propfind" or len(set(kinds)) != 1 or len(named) > MAX_NAMED:
            raise Invalid(f"A propfind has one of allprop, propname and prop, and names up to {MAX_NAMED} properties.")
        return cls(tuple(named), kinds[0] != "{DAV:}prop", kinds[0] != "{DAV:}propname")


class PropertyListing:
    """The answer to one PROPFIND."""

    def __init__(self, provider: FolderProvider, query: PropertyQuery, environ: WSGIEnvironment) -> None:
        self._provider, self._query, self._environ = provider, query, environ
        is_asked = not set(_QUOTAS).isdisjoint(query.named)
        self._quotas = dict(zip(_QUOTAS, provider.folder.call(GetDiskSpace()), strict=True)) if is_asked else {}

    def pieces(self, path: str, entry: PathEntry, depth: str) -> Iterator[bytes]:
        unsent = _START + self._response(path, entry)
        directories = [path] if entry.is_directory and depth != "0" else []
        for directory in directories:
            with suppress(*(NotFound, WrongKind) * (directory != path)):  # It has gone since it was listed.
                for batch in self._provider.folder.batches(directory):
                    paths = [(joined(directory, each.name), each) for each in batch]
                    yield (unsent + "".join(self._response(*each) for each in paths)).encode()
                    unsent = ""
                    directories += [below for below, each in paths if each.is_directory and depth == "infinity"]
        yield (unsent + _END).encode()

    def _response(self, path: str, entry: PathEntry) -> str:
        query, known = self._query, self._properties(path, entry)
        names = dict.fromkeys([*known, *query.named]) if query.is_for_all else query.named
        found = [known[name] if query.has_values else _empty(name) for name in names if name in known]
        lacking = [_empty(name) for name in names if name not in known]
        statuses = {HTTPStatus.OK: found, HTTPStatus.NOT_FOUND: lacking}
        return _response(self._provider.address_of(path, entry), statuses)

    def _properties(self, path: str, entry: PathEntry) -> dict[str, str]:
        live = {
            "resourcetype": "<D:collection/>" * entry.is_directory,
            "displayname": escape(label(entry.name)),
            "getlastmodified": http_date(entry.mtime_ns),
            "supportedlock": "" if self._provider.is_readonly() else _SUPPORTED_LOCKS,
            "lockdiscovery": "",
        }
        if entry.is_directory:
            live |= {name.removeprefix("{DAV:}"): str(value) for name, value in self._quotas.items()}
        else:
            live["getcontentlength"], live["getetag"] = str(entry.size_bytes), etag_of(entry)
            live["getcontenttype"] = content_type(entry.name)
        known = _dead(entry.properties) | {
            f"{{DAV:}}{name}": f"<D:{name}>{each}</D:{name}>" for name, each in live.items()
        }
        if self._provider.lock_manager.are_any:
            locks = DavResource(path, entry, self._environ).get_property_value("{DAV:}lockdiscovery")
            known["{DAV:}lockdiscovery"] = xml_to_bytes(locks).decode().partition("?>")[2]
        return known


def patch_properties(provider: FolderProvider, path: str, entry: PathEntry, body: bytes) -> bytes:
    """Makes all the changes or none. Windows' times and attributes are taken and not stored, but for the mtime."""
    root, changes, mtime_ns = parsed_xml(body), dict[str, str | None](), None
    asked = [(each, step.tag == "{DAV:}set") for step in root for each in step.iterfind("{DAV:}prop/*")]
    if root.tag != "{DAV:}propertyupdate" or any(step.tag not in ("{DAV:}set", "{DAV:}remove") for step in root):
        raise Invalid("A propertyupdate holds only set and remove.")
    names, refused = dict.fromkeys(each.tag for each, _ in asked), set[str]()
    for each, is_set in asked:
        if is_set and (seconds := _time_in(each)) is not None:
            mtime_ns = min(seconds * 10**9, MAX_TIME_NS)
        elif each.tag.startswith("{DAV:}"):
            refused.add(each.tag)
        elif not each.tag.startswith(_WINDOWS):
            each.tail = None
            changes[each.tag] = tostring(each, encoding="unicode") if is_set else None
    if not refused:
        provider.folder.call(SetProperties(path, tuple(changes), tuple(changes.values()), mtime_ns))
    statuses = {
        HTTPStatus.FORBIDDEN: [_empty(name) for name in names if name in refused],
        HTTPStatus.FAILED_DEPENDENCY if refused else HTTPStatus.OK: [_empty(n) for n in names if n not in refused],
    }
    return (_START + _response(provider.address_of(path, entry), statuses) + _END).encode()


def _time_in(element: Element) -> int | None:
    """Reads a property that sets a file's time. ownCloud's clients, and rclone as one, send a number of seconds."""
    if element.tag == "{DAV:}lastmodified":
        return int(text) if re.fullmatch(r"-?[0-9]{1,9}|[0-9]{10}", text := (element.text or "").strip()) else None
    return seconds_in(element.text) if element.tag in _TIMES else None


def _dead(text: str) -> dict[str, str]:
    """Any program can set the attribute, so each value is parsed again before it enters an answer."""
    if not text:
        return {}
    with suppress(ValueError, RecursionError, AttributeError):
        elements = (parsed_xml(value.encode()) for value in json.loads(text).values())
        return {each.tag: tostring(each, encoding="unicode") for each in elements if not each.tag.startswith("{DAV:}")}
    return {}


def _empty(name: str) -> str:
    namespace, _, local = name.removeprefix("{").rpartition("}")
    return f"<D:{local}/>" if namespace == "DAV:" else f"<{local} xmlns={quoteattr(namespace)}/>"


def _response(address: str, statuses: dict[HTTPStatus, list[str]]) -> str:
    groups: Iterable[tuple[HTTPStatus, list[str]]] = [each for each in statuses.items() if each[1]]
    parts = (
        f"<D:propstat><D:prop>{''.join(properties)}</D:prop>"
        f"<D:status>HTTP/1.1 {status.value} {status.phrase}</D:status></D:propstat>"
        for status, properties in groups or [(HTTPStatus.OK, [])]
    )
    return f"<D:response><D:href>{address}</D:href>{''.join(parts)}</D:response>\n"
