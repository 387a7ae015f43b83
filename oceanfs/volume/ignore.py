"""Sets of paths, in gitignore syntax: those that stay on this device, or that a setting applies to."""

import os
from collections.abc import Sequence

from pathspec import GitIgnoreSpec


class Ignores:
    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self._spec = GitIgnoreSpec.from_lines(patterns) if patterns else None

    def __bool__(self) -> bool:
        return self._spec is not None

    def match(self, path: bytes, *, is_directory: bool) -> bool:
        return self._spec is not None and self._spec.match_file(os.fsdecode(path) + "/" * is_directory)
