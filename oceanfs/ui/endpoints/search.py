"""Searching names, deleted files, and a file's own versions."""

import time

from oceanfs.api.call import stream
from oceanfs.api.search import FileVersion, FileVersionsPage, FindLastState, FindNames, FoundPath, ListFileVersions
from oceanfs.api.steps import run_blocking
from oceanfs.ui.endpoints.registry import SEARCH_S, EndpointContext, endpoint

MAX_FOUND = 5000
PAGE_FILE_VERSIONS = 50


@endpoint
def find(page: EndpointContext, words: str, deleted_only: bool, directory: str | None, limit: int) -> object:
    request, found = FindNames(words, deleted_only, directory, min(limit, MAX_FOUND), waits=False), list[FoundPath]()
    coverage = run_blocking(stream(page.client.state, request, lambda batch, _: found.extend(batch)))
    return {"found": found, "coverage": coverage}


@endpoint
def last_state(page: EndpointContext, path: str) -> FoundPath | None:
    return page.client.call(FindLastState(path))


@endpoint
def file_versions(page: EndpointContext, path: str, when: str | None, version: int | None) -> FileVersionsPage:
    versions, deadline_s = list[FileVersion](), time.monotonic() + SEARCH_S
    while True:
        found = page.client.call(ListFileVersions(path, when, version))
        versions, version = [*versions, *found.versions], found.next_version
        if version is None or len(versions) >= PAGE_FILE_VERSIONS or time.monotonic() > deadline_s:
            return FileVersionsPage(found.path_now, tuple(versions), version)
