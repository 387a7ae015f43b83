"""Says whether git can come to no harm by a file that it takes whole, whoever wrote that."""

import re
from collections.abc import Callable
from functools import partial

from oceanfs.blocks.cache import Cache
from oceanfs.screening.git_files import COMMON_DIRECTORY, CONFIG, WORKTREES, GitFile, GitFiles, GitRole
from oceanfs.screening.git_index import oid_bytes_for, stays_in_work_tree
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content

MAX_TEXT_BYTES, MAX_INDEX_BYTES = 256 << 10, 128 << 20
"""A larger file is not read, and so is not harmless."""
MAX_KNOWN_INDEXES = 256

_STEPS = rb"pick|reword|edit|squash|fixup|drop|label|reset|merge|update-ref|revert|[presfdltmu]"
_STRATEGIES = rb"ort|recursive|resolve|octopus|ours|subtree"
_LINES = {
    GitRole.TODO: re.compile(rb"#.*|(?:%s) .*|break|b|noop|" % _STEPS),
    GitRole.STRATEGY: re.compile(_STRATEGIES + b"|"),
    GitRole.OPTIONS: re.compile(
        rb"\[options\]|\t(?!strategy =)[a-z-]+ = [\w-]*|\tstrategy = (?:%s)|(?: '--')?(?: '\w[\w./-]*')*" % _STRATEGIES
    ),
    GitRole.SOURCES: re.compile(b""),
}
"""What each line of such a file may be."""
_GIT_FILE = re.compile(rb"gitdir: ([^\x00-\x1f]+)\n?")


class GitContents:
    """Judges contents, and remembers its verdicts on indexes, which are large and read often."""

    def __init__(self) -> None:
        self._indexes: Cache[tuple[Content, int], bool] = Cache(MAX_KNOWN_INDEXES)

    def is_harmless(self, files: GitFiles, file: GitFile, content: Content) -> bool:
        read, directory = partial(read_content, files.layers.shared.node_store), file.link.parent
        if file.role is GitRole.INDEX:
            return self._is_harmless_index(files, file, content, read)
        if file.role in (GitRole.HOOK, GitRole.SYMLINK, GitRole.CONFIG) or content.size_bytes > MAX_TEXT_BYTES:
            return False
        data = read(content, 0, MAX_TEXT_BYTES)
        if file.role is GitRole.GIT_FILE:
            return (found := _GIT_FILE.fullmatch(data)) is not None and files.follow(directory, found[1]) is not None
        if file.role is GitRole.COMMON_DIRECTORY:
            common = files.follow(directory, b"../..") if data == b"../..\n" else None
            return common is not None and files.follow(common, WORKTREES) == files.follow(directory, b"..")
        return all(map(_LINES[file.role].fullmatch, data.split(b"\n")))

    def _is_harmless_index(
        self, files: GitFiles, file: GitFile, content: Content, read: Callable[[Content, int, int], bytes]
    ) -> bool:
        layers, directory = files.layers, file.link.parent
        is_linked = layers.lookup(directory, COMMON_DIRECTORY) is not None
        config = layers.lookup((is_linked and files.follow(directory, b"../..")) or directory, CONFIG)
        oid_bytes = oid_bytes_for(b"" if config is None else read(layers.inode(config).content, 0, MAX_TEXT_BYTES))
        if oid_bytes is None or content.size_bytes > MAX_INDEX_BYTES:
            return False
        if (verdict := self._indexes.get((content, oid_bytes))) is None:
            verdict = stays_in_work_tree(read(content, 0, MAX_INDEX_BYTES), oid_bytes)
            self._indexes.put((content, oid_bytes), verdict, 1)
        return verdict
