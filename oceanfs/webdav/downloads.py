"""Answers GET and HEAD: a file's bytes from one state of it, or a page that lists a directory."""

import mimetypes
from collections.abc import Iterator
from html import escape
from urllib.parse import quote
from wsgiref.types import StartResponse, WSGIEnvironment

from oceanfs.api.by_path import BYTE_RANGE, PathEntry, ReadPath
from oceanfs.api.steps import run_blocking
from oceanfs.webdav.conditions import check_conditions, etag_of, http_date, is_cached, wanted_range
from oceanfs.webdav.served_folder import ServedFolder
from oceanfs.webdav.urls import href, joined, label

_TYPES = mimetypes.MimeTypes()
_SHOWN_IMAGES = ("image/png", "image/jpeg", "image/gif", "image/webp", "image/avif")
_PAGE_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_MEDIA_POLICY = "sandbox allow-same-origin; default-src 'none'; media-src 'self'; style-src 'unsafe-inline'"
"""A browser's player fetches the file again, as the page that it has made for it. No script can run there."""
_PAGE_START = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
:root {{ color-scheme: light dark; font: 1rem/1.5 system-ui, sans-serif }}
body {{ max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
table {{ width: 100%; border-collapse: collapse }}
th, td {{ padding: .5rem; text-align: left; border-bottom: 1px solid #8884 }}
:is(th, td) + :is(th, td) {{ text-align: right; white-space: nowrap }}
</style>
<h1><bdi>{title}</bdi></h1>
{up}<table><tr><th>Name</th><th>Size</th><th>Changed</th></tr>
"""


def content_type(name: str) -> str:
    kind, encoding = _TYPES.guess_type("/" + name)
    return kind if kind is not None and encoding is None else "application/octet-stream"


def download(
    folder: ServedFolder, request: ReadPath, top: str, environ: WSGIEnvironment, start_response: StartResponse
) -> Iterator[bytes]:
    """`top` is the path in this server's URLs at which the request's path begins."""
    is_head = environ["REQUEST_METHOD"] == "HEAD"
    with folder.calling(request) as call:
        entry = run_blocking(call.item())
        assert entry is not None
        if not entry.is_directory:
            if not is_head and is_cached(environ, entry):
                # The client has this state in its cache, so the daemon must count it as read.
                run_blocking(call.item())
                run_blocking(call.send_piece(BYTE_RANGE.pack(0, 0)))
                run_blocking(call.reply())
            check_conditions(environ, entry)
            span = wanted_range(environ, entry)
            start_response("200 OK" if span is None else "206 Partial Content", _headers(entry, span))
            if not is_head:
                span = span or range(entry.size_bytes)
                run_blocking(call.item())
                run_blocking(call.send_piece(BYTE_RANGE.pack(span.start, span.stop)))
                while "item" in (reply := run_blocking(call.reply())):
                    left_bytes = reply["size_bytes"]
                    while left_bytes:
                        left_bytes -= len(piece := run_blocking(call.receive_some(left_bytes)))
                        yield piece
            return
    start_response("200 OK", [("Content-Type", "text/html; charset=utf-8"), ("Content-Security-Policy", _PAGE_POLICY)])
    if not is_head:
        yield from _page(folder, request, top, entry)


def _headers(entry: PathEntry, span: range | None) -> list[tuple[str, str]]:
    """Only what a browser cannot run is shown in it. All else is a download, and is not given its type."""
    kind, manner = content_type(entry.name), "inline"
    if kind == "text/plain":
        kind += "; charset=utf-8"
    elif not (kind in _SHOWN_IMAGES or kind.startswith(("audio/", "video/"))):
        kind, manner = "application/octet-stream", "attachment"
    headers = [
        ("Content-Type", kind),
        ("Content-Disposition", f"{manner}; filename*=UTF-8''{quote(label(entry.name), safe='')}"),
        ("Content-Length", str(entry.size_bytes if span is None else len(span))),
        ("ETag", etag_of(entry)),
        ("Last-Modified", http_date(entry.mtime_ns)),
        ("Accept-Ranges", "bytes"),
    ]
    if manner == "inline":
        headers.append(("Content-Security-Policy", _MEDIA_POLICY))
    if span is not None:
        headers.append(("Content-Range", f"bytes {span.start}-{span.stop - 1}/{entry.size_bytes}"))
    return headers


def _page(folder: ServedFolder, request: ReadPath, top: str, directory: PathEntry) -> Iterator[bytes]:
    def address(path: str, is_directory: bool) -> str:
        return href(joined(top, path).rstrip("/"), is_directory=is_directory)

    def row(entry: PathEntry) -> str:
        name = escape(label(entry.name)) + "/" * entry.is_directory
        anchor = f'<a href="{address(joined(request.path, entry.name), entry.is_directory)}"><bdi>{name}</bdi></a>'
        size = "" if entry.is_directory else _size(entry.size_bytes)
        return f"<tr><td>{anchor}</td><td>{size}</td><td>{http_date(entry.mtime_ns)[5:16]}</td></tr>\n"

    up = f'<p><a href="{address(request.path.rpartition("/")[0], True)}">Up</a></p>\n' if request.path else ""
    # This waits for the first rows, so that a link which ends just now still gets a whole answer.
    unsent = _PAGE_START.format(title=escape(label(directory.name)) or "Files", up=up)
    for batch in folder.batches(request.path, request.link):
        yield (unsent + "".join(map(row, batch))).encode()
        unsent = ""
    yield b"</table></html>\n"


def _size(size_bytes: int) -> str:
    power = min(max(size_bytes.bit_length() - 1, 0) // 10, 4)
    return f"{size_bytes / 1024**power:.1f} {'KMGT'[power - 1]}iB" if power else f"{size_bytes} B"
