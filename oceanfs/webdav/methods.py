"""WebDAV's methods.

wsgidav answers LOCK, UNLOCK and OPTIONS, and parses the If header. Its other handlers take several steps for what must
be one, such as making an empty file before an upload, so each is replaced by one call to the daemon.
"""

import io
import re
from base64 import b64encode
from collections.abc import Iterable, Iterator
from contextlib import suppress
from http import HTTPStatus
from itertools import chain
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIEnvironment

from wsgidav import util
from wsgidav.dav_error import DAVError
from wsgidav.request_server import RequestServer

from oceanfs.api.by_path import (
    MAX_SMALL_FILE_BYTES,
    CopyPath,
    DeletePath,
    MakeDirectory,
    MovePath,
    PathLookup,
    ReadPath,
    WritePath,
    WriteSmallFile,
)
from oceanfs.api.protocol import MAX_PIECE_BYTES
from oceanfs.api.steps import run_blocking
from oceanfs.api.webdav import USER
from oceanfs.errors import Invalid, NotAllowed, NotFound, PreconditionFailed, WrongKind
from oceanfs.webdav.conditions import check_conditions, pinned_tag
from oceanfs.webdav.downloads import download
from oceanfs.webdav.failed_uploads import FailedUploads
from oceanfs.webdav.properties import PropertyListing, PropertyQuery, patch_properties
from oceanfs.webdav.resources import DavResource, FolderProvider, client_of
from oceanfs.webdav.urls import href, path_in, shown
from oceanfs.webdav.xml_bodies import MAX_XML_BYTES, parsed_xml

READING = ("OPTIONS", "GET", "HEAD", "PROPFIND")
CHANGING = ("PUT", "MKCOL", "DELETE", "COPY", "MOVE", "PROPPATCH", "LOCK", "UNLOCK")

_XML = ("Content-Type", "application/xml; charset=utf-8")
_PATH, _BODY = "oceanfs.path", "oceanfs.body"


class DavMethods(RequestServer):  # type: ignore[misc]
    """Answers the requests for one folder, once their password has been checked."""

    def __init__(self, provider: FolderProvider) -> None:
        super().__init__(provider)
        self._provider, self._folder, self._locks = provider, provider.folder, provider.lock_manager
        self._failed_uploads = FailedUploads()

    def answer(self, path: str, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        method = environ["REQUEST_METHOD"]
        if method in CHANGING and self._provider.is_readonly():
            raise NotAllowed("This server is read-only.")
        if method not in READING + CHANGING:
            allowed = [("Allow", ", ".join(READING + CHANGING))]
            raise DAVError(HTTPStatus.METHOD_NOT_ALLOWED, "WebDAV has no such method.", add_headers=allowed)
        if method != "PUT":
            body = environ[_BODY] = environ["wsgi.input"].read_all(MAX_XML_BYTES)
            environ |= {"wsgi.input": io.BytesIO(body), "CONTENT_LENGTH": str(len(body))}
        if "HTTP_DEPTH" in environ:
            environ["HTTP_DEPTH"] = environ["HTTP_DEPTH"].lower().removesuffix(",noroot")
        environ |= {_PATH: path, "PATH_INFO": "/" + shown(path), "wsgidav.provider": self._provider}
        environ |= {"wsgidav.user_name": USER, "wsgidav.config": {"add_header_MS_Author_Via": True}}
        util.parse_if_header_dict(environ)
        answer: Iterable[bytes] = getattr(self, f"do_{method}")(environ, start_response)
        return answer

    def do_GET(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterator[bytes]:
        request = ReadPath(environ[_PATH], client_of(environ))
        return download(self._folder, request, self._provider.top, environ, start_response)

    do_HEAD = do_GET

    def do_PROPFIND(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterator[bytes]:
        depth, query = _depth(environ, "infinity", "0", "1"), PropertyQuery.parse(environ[_BODY])
        resource = self._existing(environ)
        listing = PropertyListing(self._provider, query, environ).pieces(environ[_PATH], resource.entry, depth)
        if depth == "0" or not resource.is_collection:
            return iter(_sent(start_response, HTTPStatus.MULTI_STATUS, _XML, body=b"".join(listing)))
        start_response("207 Multi-Status", [_XML])
        return listing

    def do_PROPPATCH(self, environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        entry = self._existing(environ).entry
        self._provider.check_locks(environ, entry.real_path)
        body = patch_properties(self._provider, environ[_PATH], entry, environ[_BODY])
        return _sent(start_response, HTTPStatus.MULTI_STATUS, _XML, body=body)

    def do_PUT(self, environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        with self._failed_uploads.attempt(environ[_PATH], environ):
            return self._upload(environ, start_response)

    def _upload(self, environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        if "HTTP_CONTENT_RANGE" in environ or environ.get("HTTP_CONTENT_ENCODING", "identity") != "identity":
            raise Invalid("An upload must be the whole file as it is, with no Content-Range or Content-Encoding.")
        if "CONTENT_LENGTH" not in environ and not environ["wsgi.input_terminated"]:
            raise DAVError(HTTPStatus.LENGTH_REQUIRED, "An upload needs a Content-Length, or chunks.")
        path, client, mtime_ns = environ[_PATH], client_of(environ), _mtime_ns(environ)
        first = next(pieces := _pieces(environ), b"")
        expected = self._check_making(environ)
        if len(first) <= MAX_SMALL_FILE_BYTES and next(pieces, None) is None:
            saved = self._folder.call(WriteSmallFile(path, client, b64encode(first).decode(), expected, mtime_ns))
        else:
            with self._folder.calling(WritePath(path, client, expected, mtime_ns)) as call:
                run_blocking(call.item())
                if all(run_blocking(call.send_piece(piece)) for piece in chain([first], pieces)):
                    self._check_making(environ)  # A lock may have been taken meanwhile.
                    run_blocking(call.send_piece(b""))
                saved = run_blocking(call.result())
        headers = [("ETag", f'"{saved.tag}"'), *[("X-OC-Mtime", "accepted")] * (mtime_ns is not None)]
        return _sent(start_response, HTTPStatus.CREATED if saved.is_new else HTTPStatus.NO_CONTENT, *headers)

    def do_MKCOL(self, environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        if environ[_BODY]:
            raise DAVError(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "MKCOL takes no body.")
        self._check_making(environ)
        self._folder.call(MakeDirectory(environ[_PATH], client_of(environ)))
        return _sent(start_response, HTTPStatus.CREATED)

    def do_DELETE(self, environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        self._failed_uploads.refuse_clean_up(environ[_PATH], environ)
        found = self._checked(environ, must_exist=True)
        if found.entry is not None and found.entry.is_directory:
            _depth(environ, "infinity")
        self._check_removal(environ, found)
        self._folder.call(DeletePath(environ[_PATH], client_of(environ), pinned_tag(environ, found.entry)))
        self._locks.remove_all_locks_from_url(href(found.own_path), recursive=True)
        return _sent(start_response, HTTPStatus.NO_CONTENT)

    def do_COPY(self, environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        is_move, target = environ["REQUEST_METHOD"] == "MOVE", self._provider.own_path(_destination(environ))
        if target is None:
            raise DAVError(HTTPStatus.BAD_GATEWAY, "The destination is in another folder; upload a copy there.")
        if (overwrite := environ.get("HTTP_OVERWRITE", "T").upper()) not in ("T", "F"):
            raise Invalid("Overwrite must be T or F.")
        source, is_recursive = self._checked(environ, must_exist=True), _depth(environ, "infinity", "0") != "0"
        if (replaced := self._folder.look_up(target)) is None:
            raise WrongKind("The destination's directory does not exist; make it first.")
        self._check_if_header(environ, target, replaced, is_subject=False)
        self._provider.check_locks(environ, replaced.own_path, "infinity")
        if replaced.entry is None:
            self._provider.check_locks(environ, _parent(replaced.own_path))
        arguments, expected = (environ[_PATH], target, client_of(environ)), pinned_tag(environ, source.entry)
        if is_move:
            self._check_removal(environ, source)
            has_replaced = self._folder.call(MovePath(*arguments, overwrite == "T", expected))
            self._locks.remove_all_locks_from_url(href(source.own_path), recursive=True)
        else:
            has_replaced = self._folder.call(CopyPath(*arguments, overwrite == "T", is_recursive, expected))
        return _sent(start_response, HTTPStatus.NO_CONTENT if has_replaced else HTTPStatus.CREATED)

    do_MOVE = do_COPY

    def do_LOCK(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if environ[_BODY]:
            parsed_xml(environ[_BODY])
        answer: Iterable[bytes] = super().do_LOCK(environ, start_response)
        return answer

    def _evaluate_if_headers(self, resource: DavResource | None, environ: WSGIEnvironment) -> None:
        """wsgidav's handlers call this."""
        if resource is not None:
            check_conditions(environ, resource.entry)
            self._check_if_header(environ, environ[_PATH], PathLookup(resource.entry.real_path, resource.entry))

    def _existing(self, environ: WSGIEnvironment) -> DavResource:
        entry = self._checked(environ, must_exist=True).entry
        assert entry is not None
        return DavResource(environ[_PATH], entry, environ)

    def _checked(self, environ: WSGIEnvironment, *, must_exist: bool = False) -> PathLookup:
        """Looks up the request's path, and checks its conditions."""
        found = self._folder.look_up(path := environ[_PATH])
        if must_exist and (found is None or found.entry is None):
            raise NotFound("There is nothing at that path.")
        if found is None:
            raise WrongKind("A directory of that path does not exist; make it first.")
        check_conditions(environ, found.entry)
        self._check_if_header(environ, path, found)
        return found

    def _check_if_header(self, environ: WSGIEnvironment, path: str, found: PathLookup, is_subject: bool = True) -> None:
        """Evaluates the lists that are tagged with this path, and for the request's own path those with no tag."""
        tagged = environ["wsgidav.conditions.if"] or {}
        tags = (tag for tag in tagged if (is_subject if tag == "*" else self._provider.own_path(path_in(tag)) == path))
        lists = [each for tag in tags for each in tagged[tag]]
        if not lists:
            return
        real_path = found.entry.real_path if found.entry else found.own_path
        locks = self._locks.get_indirect_url_lock_list(href(real_path))
        locks += self._locks.get_url_lock_list(href(_parent(found.own_path)))  # which guards the directory's names
        facts = {("locktoken", lock["token"]) for lock in locks} | {("entity", found.entry and found.entry.tag)}
        if not any(all(((kind, value) in facts) == is_wanted for is_wanted, kind, value in each) for each in lists):
            raise PreconditionFailed("The If header does not hold; the lock has ended, or the file has changed.")

    def _check_making(self, environ: WSGIEnvironment) -> str | None:
        """Checks the conditions and locks of a PUT or a MKCOL, if there are any, and returns the tag that they pin."""
        if not (self._locks.are_any or any(name.startswith("HTTP_IF") for name in environ)):
            return None
        found = self._checked(environ)
        if found.entry is None:
            self._provider.check_locks(environ, found.own_path)
            self._provider.check_locks(environ, _parent(found.own_path))
        elif not found.entry.is_directory:
            self._provider.check_locks(environ, found.entry.real_path)
        return pinned_tag(environ, found.entry)

    def _check_removal(self, environ: WSGIEnvironment, found: PathLookup) -> None:
        self._provider.check_locks(environ, found.own_path, "infinity")
        self._provider.check_locks(environ, _parent(found.own_path))


def _sent(
    start_response: StartResponse, status: HTTPStatus, *headers: tuple[str, str], body: bytes = b""
) -> list[bytes]:
    length = [] if status == HTTPStatus.NO_CONTENT else [("Content-Length", str(len(body)))]
    start_response(f"{status.value} {status.phrase}", [*headers, *length])
    return [body]


def _pieces(environ: WSGIEnvironment) -> Iterator[bytes]:
    """Yields an upload's body. Only the last piece can be short."""
    size_bytes = 0
    while piece := environ["wsgi.input"].read(MAX_PIECE_BYTES):
        size_bytes += len(piece)
        yield piece
    # Finder announces the length of what it sends in chunks.
    if environ.get("HTTP_X_EXPECTED_ENTITY_LENGTH", str(size_bytes)) != str(size_bytes):
        raise Invalid("The upload is not as long as was announced, so nothing was changed.")


def _parent(path: str) -> str:
    return path.rpartition("/")[0]


def _depth(environ: WSGIEnvironment, *allowed: str) -> str:
    depth: str = environ.get("HTTP_DEPTH", "infinity")
    if depth not in allowed:
        raise Invalid(f"Depth must be {' or '.join(allowed)} here.")
    return depth


def _mtime_ns(environ: WSGIEnvironment) -> int | None:
    """Reads the header in which ownCloud's clients, and rclone as one, send a file's time."""
    if (text := environ.get("HTTP_X_OC_MTIME")) is None:
        return None
    if (found := re.fullmatch(r"(-?[0-9]{1,10})(?:\.([0-9]{1,9}))?", text)) is None:
        raise Invalid("X-OC-Mtime must be a number of seconds since 1970.")
    return int(found[1] + (found[2] or "").ljust(9, "0"))


def _destination(environ: WSGIEnvironment) -> str:
    if (url := environ.get("HTTP_DESTINATION")) is None:
        raise Invalid("COPY and MOVE need a Destination.")
    path, hosts = path_in(url), (environ.get(name, "") for name in ("HTTP_HOST", "HTTP_X_FORWARDED_HOST"))
    with suppress(ValueError):
        if url.startswith("/") or urlsplit(url).hostname in {urlsplit(f"//{each}").hostname for each in hosts if each}:
            return path
    raise DAVError(HTTPStatus.BAD_GATEWAY, "The destination is on another server.")
