"""Merges git's files of lines: the reflogs, and the list of stashes, which is one of them."""

from collections import Counter
from collections.abc import Iterable

from oceanfs.merge.units.git.entries import Oid, is_oid
from oceanfs.merge.units.git.layout import LOGS, STASH
from oceanfs.merge.units.git.plan import Plan
from oceanfs.merge.units.git.state import GitState


def unite_lines(plan: Plan, path: bytes, *, theirs_last: bool) -> None:
    """Merges a log. `@{1}` and `git checkout -` count from the end, so the winning side's lines must come last."""
    if theirs_last and plan.is_unchanged_here(path):
        plan.take([path])
        return
    was, mine, other = (_lines(state, path) for state in (plan.was, plan.mine, plan.other))
    removed, known = Counter(was) - Counter(other), {*was, *mine}
    kept = [line for line in mine if line not in removed] if theirs_last else mine
    added = [line for line in other if line not in known]
    at = len(kept)
    if not theirs_last:
        seen = set(was)
        at = next((at for at, line in enumerate(kept) if line not in seen), max(at - 1, 0))
    if (lines := kept[:at] + added + kept[at:]) != mine:
        plan.write(path, b"".join(lines))


def unite_stashes(plan: Plan, set_aside: Iterable[Oid], taken_back: Iterable[Oid]) -> bytes | None:
    """Merges the stashes, and returns the newest. `set_aside` are the autostashes of a command that is not kept."""
    was, mine, other = map(_stashes, (plan.was, plan.mine, plan.other))
    dropped = (was.keys() - other.keys()) | {*taken_back}
    added = {oid: rest for oid, rest in other.items() if oid not in was}
    added |= {oid: _unattributed(plan.now_ns, b"autostash") for oid in set_aside if oid not in other}
    stashes = {oid: rest for oid, rest in mine.items() if oid not in dropped} | added
    if list(stashes) == list(other):
        plan.take([LOGS + STASH])
    elif not stashes:
        plan.put(LOGS + STASH, None)
    elif list(stashes) != list(mine):
        previous = [b"0" * len(next(iter(stashes))), *stashes]
        lines = (b"%b %b %b" % (old, *stash) for old, stash in zip(previous, stashes.items(), strict=False))
        plan.write(LOGS + STASH, b"".join(lines))
    return next(reversed(stashes), None)


def _stashes(state: GitState) -> dict[Oid, bytes]:
    """Returns the stashes, the oldest first, each with the rest of its line."""
    fields = (line.split(b" ", 2) for line in _lines(state, LOGS + STASH))
    stashes = {each[1]: each[2] for each in fields if len(each) == 3 and is_oid(each[1])}
    if (newest := state.tip(STASH)) is not None and is_oid(newest):
        stashes.setdefault(newest, _unattributed(0, b"stash"))
    return stashes


def _unattributed(time_ns: int, message: bytes) -> bytes:
    return b"OceanFS <> %d +0000\t%b\n" % (max(time_ns // 10**9, 1), message)


def _lines(state: GitState, path: bytes) -> list[bytes]:
    return [line + b"\n" for line in state.read(path).split(b"\n") if line]
