"""Keeps a failed upload from costing the file that it was to replace.

rclone follows each upload that fails with a DELETE, to clear away what it takes for half a file. Here that is the
old one, whole. Its address may have changed in between, which is one reason why an upload fails.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from wsgiref.types import WSGIEnvironment

from oceanfs.errors import WrongKind

MAX_REMEMBERED = 1024


class FailedUploads:
    """The paths whose last upload by rclone has not succeeded. It may know of a failure before we do."""

    def __init__(self) -> None:
        self._changing, self._paths = threading.Lock(), dict[str, None]()

    @contextmanager
    def attempt(self, path: str, environ: WSGIEnvironment) -> Iterator[None]:
        if _cleans_up(environ):
            with self._changing:
                self._paths[path] = None
                if len(self._paths) > MAX_REMEMBERED:
                    del self._paths[next(iter(self._paths))]
        yield
        if _cleans_up(environ):
            self._forget(path)

    def refuse_clean_up(self, path: str, environ: WSGIEnvironment) -> None:
        """Refuses the first DELETE after a failure, with a status on which rclone does not repeat the request."""
        if _cleans_up(environ) and self._forget(path):
            raise WrongKind("The upload that failed left nothing behind. To delete the earlier file, ask again.")

    def _forget(self, path: str) -> bool:
        with self._changing:
            return self._paths.pop(path, False) is None


def _cleans_up(environ: WSGIEnvironment) -> bool:
    return "rclone" in environ.get("HTTP_USER_AGENT", "")
