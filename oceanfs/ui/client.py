"""The page's calls on the control socket. Each answer is bounded, however large the volume or long its history."""

from collections.abc import Callable
from typing import Any

from oceanfs.api.client import Client
from oceanfs.api.conversation import call, run_plainly
from oceanfs.api.page_results import Overview, PageEntry, Sight
from oceanfs.api.results import DiffPage, LogPage
from oceanfs.encoding.shapes import build


class PageClient(Client):
    """A `when` of None is the present."""

    def overview(self) -> Overview:
        return self._call(Overview, "overview")

    def look(self, path: str, when: str | None, prefix: str = "", after: str | None = None) -> Sight:
        return self._call(Sight, "look", path=path, when=when, prefix=prefix, after=after)

    def nearest_kept(self, version: int, *, later: bool) -> int:
        return self._call(int, "nearest_kept", version=version, later=later)

    def log_page(self, path: str, version: int | None) -> LogPage:
        return self._call(LogPage, "log", path=path, version=version)

    def diff_page(self, old: str, new: str | None, path: str, cursor: str | None) -> DiffPage:
        return self._call(DiffPage, "diff", old=old, new=new, path=path, cursor=cursor)

    def pour(
        self,
        path: str,
        when: str | None,
        on_entry: Callable[[PageEntry], object],
        on_data: Callable[[bytearray], object],
        limit_bytes: int | None = None,
    ) -> None:
        """The daemon reads no further ahead than the socket holds."""

        def take(item: Any, data: bytearray) -> None:
            if item is None:
                on_data(data)
            else:
                on_entry(build(PageEntry, item))

        run_plainly(call(self.state, "pour_out", {"path": path, "when": when, "limit_bytes": limit_bytes}, take))
