"""Sends each request to a link or to WebDAV, and turns every failure into a status and a sentence."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any
from wsgiref.types import StartResponse, WSGIEnvironment

from wsgidav.dav_error import DAVError

from oceanfs import errors
from oceanfs.api.by_path import LookUpPath, ReadPath
from oceanfs.api.webdav import LINK_PREFIX, HasLink, WebdavRoot
from oceanfs.webdav.access import AccessRules
from oceanfs.webdav.downloads import download
from oceanfs.webdav.methods import DavMethods
from oceanfs.webdav.resources import FolderProvider
from oceanfs.webdav.served_folder import ServedFolder
from oceanfs.webdav.urls import path_in, split_folder, stored

log = logging.getLogger(__name__)

_LINK = re.compile(re.escape(LINK_PREFIX) + r"([A-Za-z0-9_-]{32})(?:/(.*))?", re.DOTALL)
_NO_LINK = "There is nothing at this address. The link may have expired, or been revoked."
_STATUSES = {
    errors.TooLarge: HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    errors.Invalid: HTTPStatus.BAD_REQUEST,
    errors.NotAllowed: HTTPStatus.FORBIDDEN,
    errors.NotFound: HTTPStatus.NOT_FOUND,
    errors.Occupied: HTTPStatus.METHOD_NOT_ALLOWED,
    errors.WrongKind: HTTPStatus.CONFLICT,
    errors.PreconditionFailed: HTTPStatus.PRECONDITION_FAILED,
    errors.Locked: HTTPStatus.LOCKED,
    errors.NoRoom: HTTPStatus.INSUFFICIENT_STORAGE,
    errors.NotLocal: HTTPStatus.SERVICE_UNAVAILABLE,
}
_ALWAYS = {
    "Content-Security-Policy": "sandbox; default-src 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "private, no-cache",
    "X-Robots-Tag": "noindex",
}


class WebdavApplication:
    """The WSGI application."""

    def __init__(self, roots: Iterable[WebdavRoot], access: AccessRules) -> None:
        self._access, self._passwords = access, dict[str | None, str]()
        self._folders, self._methods = list[ServedFolder](), dict[str | None, DavMethods]()
        for root in roots:
            self._folders.append(folder := ServedFolder(Path(root.state)))
            self._passwords[root.name] = root.password
            self._methods[root.name] = DavMethods(FolderProvider(folder, root.name, read_only=root.read_only))

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterator[bytes]:
        """Holds the status back until there is something to send, so that an early failure can still replace it."""
        started: list[Any] = []
        with ExitStack() as ending:
            try:
                pieces = iter(self._answer(environ, lambda *given: started.extend(given)))  # type: ignore[arg-type]
                ending.callback(getattr(pieces, "close", bool))
                first, (status, headers) = next(pieces, b""), started
            except Exception as error:
                status, headers, first = _refusal(error, environ)
                pieces = iter(())
            start_response(status, list((_ALWAYS | dict(headers)).items()))
            yield b"" if environ["REQUEST_METHOD"] == "HEAD" else first
            try:
                yield from pieces
            except errors.OceanError as error:  # Only hanging up can now tell the client that this is not all.
                raise ConnectionAbortedError(str(error)) from None

    def _answer(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        self._access.check_host(environ)
        path = path_in(environ["REQUEST_URI"])
        if (link := _LINK.fullmatch(path)) is not None:
            folder = self._folder_with(link[1])
            # A file in the volume's root may have a name of a link's form, and a client with a password may mean that.
            if folder is not None or "HTTP_AUTHORIZATION" not in environ:
                return self._through_link(folder, link[1], link[2] or "", environ, start_response)
        name, path = split_folder(path)
        self._access.check_origin(environ)
        self._access.check_password(environ, self._passwords.get(name), name)
        return self._methods[name].answer(path, environ, start_response)

    def _folder_with(self, secret: str) -> ServedFolder | None:
        """A link's address does not name its folder, so each is asked."""
        for folder in self._folders:
            with suppress(errors.OceanError):
                if folder.call(HasLink(secret)):
                    return folder
        return None

    def _through_link(
        self,
        folder: ServedFolder | None,
        secret: str,
        path: str,
        environ: WSGIEnvironment,
        start_response: StartResponse,
    ) -> Iterator[bytes]:
        """Every failure looks the same, since its cause could tell of what is outside the link."""
        if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
            raise DAVError(HTTPStatus.METHOD_NOT_ALLOWED, "A link is read-only.", add_headers=[("Allow", "GET, HEAD")])
        if folder is None:
            raise errors.NotFound(_NO_LINK)
        try:
            top = folder.call(LookUpPath("", secret)).entry
            if top is not None and not top.is_directory and path == stored(top.name):
                path = ""
            yield from download(folder, ReadPath(path, None, secret), LINK_PREFIX + secret, environ, start_response)
        except (errors.NotFound, errors.WrongKind):
            raise errors.NotFound(_NO_LINK) from None
        except errors.OceanError as error:
            if isinstance(error, errors.PreconditionFailed):
                raise
            raise errors.NotLocal("This cannot be read at the moment; try again later.") from None


def _refusal(error: Exception, environ: WSGIEnvironment) -> tuple[str, list[tuple[str, str]], bytes]:
    kind, headers = "text/plain; charset=utf-8", list[tuple[str, str]]()
    if isinstance(error, DAVError):
        status, headers = HTTPStatus(error.value), error.add_headers or []
        text = error.context_info or status.phrase
        if error.err_condition is not None:
            kind, text = "application/xml; charset=utf-8", error.err_condition.as_string()
    elif isinstance(error, errors.OceanError):
        found = (status for refusal, status in _STATUSES.items() if isinstance(error, refusal))
        status, text = next(found, HTTPStatus.SERVICE_UNAVAILABLE), str(error)
        if status == HTTPStatus.CONFLICT and environ["REQUEST_METHOD"] in ("GET", "HEAD"):
            status, text = HTTPStatus.NOT_FOUND, "There is nothing at that path."
    else:
        log.error("a request failed", exc_info=error)
        status, text = HTTPStatus.INTERNAL_SERVER_ERROR, "The server met an internal error, which is in its log."
    if status == HTTPStatus.NOT_MODIFIED:
        return f"{status.value} {status.phrase}", headers, b""
    body = f"{text}\n".encode(errors="replace")
    return (
        f"{status.value} {status.phrase}",
        [*headers, ("Content-Type", kind), ("Content-Length", str(len(body)))],
        body,
    )
