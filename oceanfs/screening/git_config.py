"""Splits git's configuration into entries, and says which can neither run a command nor name a path.

It is an allow-list, read by a grammar far narrower than git's. So a line that git might read otherwise is not harmless.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

COMMENT = ord("#")

_LINE = re.compile(rb"[ \t]*[#;][^\n]*\n?|(?:[^\n\\]|\\\r\n|\\.?)*+\n?", re.DOTALL)
_INERT = re.compile(rb"[ \t]*(?:[#;][^\n]*)?\r?\n?")
_HEADER = re.compile(rb'[ \t]*\[([A-Za-z0-9.-]+)( "[^"\\\x00-\x1f]*")?\][ \t]*\r?\n?')
_MAY_HAVE_HEADER = re.compile(rb"^[^A-Za-z\n]*\[", re.MULTILINE)
_SETTING = re.compile(rb'[ \t]*([A-Za-z][A-Za-z0-9-]*)[ \t]*(?:=((?:[^\\\x00-\x1f]|\t|\\["\\nt])*))?\r?\n?')

_ANY, _NAME = rb".*", rb"\.|\w[\w.-]*"
_HOST, _PATH = rb"(?:\w[\w.:%-]*@)?\w[\w.-]*", rb"[\w./~+%@][\w./~+%@-]*"
_ELSEWHERE = rb"(?:https?|ssh|git)://%s(?::[0-9]+)?/%s|%s:(?!//)%s" % (_HOST, _PATH, _HOST.replace(b".:%", b"."), _PATH)
"""A repository on another machine, by one of git's own transports."""

_ANY_VALUE = {
    "core": "repositoryformatversion filemode bare logallrefupdates ignorecase precomposeunicode symlinks autocrlf eol "
    "safecrlf quotepath abbrev compression splitindex untrackedcache sparsecheckout sparsecheckoutcone whitespace "
    "commitgraph preloadindex longpaths trustctime checkstat sharedrepository",
    "extensions": "objectformat worktreeconfig relativeworktrees preciousobjects",
    "user": "name email",
    "remote.*": "fetch push tagopt prune mirror promisor partialclonefilter gh-resolved",
    "branch.*": "merge rebase description vscode-merge-base",
    "submodule": "active",
    "submodule.*": "active branch ignore",
    "pull": "rebase ff",
    "push": "default autosetupremote followtags",
    "fetch": "prune",
    "merge": "ff conflictstyle",
    "rebase": "autostash autosquash updaterefs",
    "receive": "denycurrentbranch denynonfastforwards",
    "diff": "renames algorithm",
    "init": "defaultbranch",
    "index": "version",
    "gc": "auto",
    "rerere": "enabled",
    "color": "ui",
    "gui": "wmstate geometry",
    "lfs": "repositoryformatversion",
    "lfs.*": "access locksverify",
}
_HARMLESS = {
    **{f"{section}.{name}": _ANY for section, names in _ANY_VALUE.items() for name in names.split()},
    **dict.fromkeys(("remote.*.url", "remote.*.pushurl", "submodule.*.url"), _ELSEWHERE),
    **dict.fromkeys(("branch.*.remote", "branch.*.pushremote", "remote.pushdefault"), _NAME + b"|" + _ELSEWHERE),
    "extensions.refstorage": rb"files|reftable",
    "submodule.*.update": rb"checkout|rebase|merge|none",
}


class ConfigEntry(NamedTuple):
    """One line that is no comment and no plain header, with the lines that continue it."""

    offset: int
    header: bytes
    text: bytes
    key: str
    """As `section.name` or `section.*.name`. It is empty unless the entry and its header are written plainly."""
    value: bytes

    @property
    def is_harmless(self) -> bool:
        return self.key in _HARMLESS and re.fullmatch(_HARMLESS[self.key], self.value) is not None


def config_entries(data: bytes) -> Iterator[ConfigEntry]:
    header, section = b"", ""
    for line in _LINE.finditer(data):
        if _INERT.fullmatch(text := line[0]):
            continue
        if plain := _HEADER.fullmatch(text):
            header, section = text.strip(), plain[1].decode().lower() + ".*" * bool(plain[2])
        elif section and (setting := _SETTING.fullmatch(text)):
            key = f"{section}.{setting[1].decode().lower()}"
            yield ConfigEntry(line.start(), header, text, key, (setting[2] or b"").strip())
        else:
            yield ConfigEntry(line.start(), header, text, "", b"")
            if _MAY_HAVE_HEADER.search(text):
                header, section = text.strip(), ""


def lines_in(text: bytes, offset: int = 0) -> Iterator[tuple[int, bytes]]:
    """Yields each line that is not empty, with its offset."""
    return ((offset + line.start(), line[0]) for line in re.finditer(rb"[^\n]+", text))


def commented_out(data: bytes, offsets: Iterable[int]) -> bytes:
    """Makes comments of the lines at these offsets. Each loses its first byte, so that the file keeps its size."""
    result = bytearray(data)
    for offset in offsets:
        result[offset] = COMMENT
    return bytes(result)
