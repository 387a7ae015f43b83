"""Says what each path in git's own directory is for, as gitrepository-layout(5) describes it."""

import enum
import re

MAIN = b""
"""The checkout whose files are in git's directory itself. Each other one has them under `worktrees/NAME/`."""

HEAD_LOG = b"logs/HEAD"
PACKED_REFS, CONFIG, LOGS, STASH, BRANCHES = b"packed-refs", b"config", b"logs/", b"refs/stash", b"refs/heads/"

NEVER_DELETED = (CONFIG, b"index", PACKED_REFS, HEAD_LOG, b"info/refs")
"""Git replaces these files, but no everyday command of its own deletes them."""
SETTINGS = (b"config.worktree", b"info/sparse-checkout")
"""These files belong to one checkout, whatever commit that has."""
PAUSED_AT = (b"MERGE_HEAD", b"CHERRY_PICK_HEAD", b"REVERT_HEAD", b"REBASE_HEAD")
"""A command that stops for a person writes one of these after the files that it has merged."""
REBASES = (b"rebase-merge", b"rebase-apply")
OPERATIONS = (*PAUSED_AT[:3], *REBASES, b"sequencer")
"""While one of these exists, a command has still to be continued or aborted."""

_LINKED_CHECKOUT = re.compile(rb"worktrees/[^/]+")
_OF_MAIN_CHECKOUT = re.compile(
    rb"(HEAD|[A-Z_]+_(HEAD|MSG|EDITMSG)|(MERGE|BISECT)_[A-Z_]+|AUTO_MERGE|EDIT_DESCRIPTION|gc\.(pid|log)"
    rb"|index|sharedindex\.[0-9a-f]+|config\.worktree|info/sparse-checkout|logs/HEAD"
    rb"|rebase-merge|rebase-apply|sequencer|refs/(bisect|worktree|rewritten))(/.*)?",
    re.DOTALL,
)


class Part(enum.Enum):
    """The parts of git's own directory, each of which has its own rule of merging."""

    CHECKOUT = enum.auto()
    OBJECTS = enum.auto()
    REFS = enum.auto()
    LOGS = enum.auto()
    CONFIG = enum.auto()
    SHALLOW = enum.auto()


_BY_FIRST_NAME = {
    b"objects": Part.OBJECTS,
    b"refs": Part.REFS,
    b"reftable": Part.REFS,
    PACKED_REFS: Part.REFS,
    b"logs": Part.LOGS,
    CONFIG: Part.CONFIG,
    b"shallow": Part.SHALLOW,
    b"worktrees": Part.CHECKOUT,
}


def part_of(path: bytes) -> Part | None:
    """Returns None for files that people or other programs write, such as hooks. They merge as any file does."""
    if path.endswith(b".lock"):
        return None
    if _OF_MAIN_CHECKOUT.fullmatch(path):
        return Part.CHECKOUT
    return Part.OBJECTS if path == b"info/refs" else _BY_FIRST_NAME.get(path.partition(b"/")[0])


def checkout_of(path: bytes) -> bytes:
    """Returns the prefix of the checkout that a path belongs to."""
    return found[0] + b"/" if (found := _LINKED_CHECKOUT.match(path)) else MAIN
