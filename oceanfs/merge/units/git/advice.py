"""Says in git's terms what a merge has left for a person to do in a repository, and which commands do it."""

import os
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from oceanfs.merge.units.git.checkouts import PAUSING_COMMANDS
from oceanfs.merge.units.git.entries import UnreadableRepository, is_oid
from oceanfs.merge.units.git.layout import BRANCHES, MAIN
from oceanfs.merge.units.git.locations import work_tree_of
from oceanfs.merge.units.git.objects import Objects
from oceanfs.merge.units.git.side_branches import DETACHED, side_of
from oceanfs.merge.units.git.state import GitState
from oceanfs.volume.conflict import DisplacedCheckout
from oceanfs.volume.units.repository import HEAD

MAX_NEW_HISTORY_COMMITS = 200
"""A longer branch is not searched for a root commit of its own, such as two runs of `git init` give."""


class Advice(NamedTuple):
    """What is left to do in a repository. `command` does it, in a shell in the repository's working tree."""

    device: str
    summary: str
    command: str
    refs: tuple[bytes, ...] = ()
    """The ref that stands, and the one that has the work of `device`. Of several such pairs, this is the first."""


def advise(state: GitState, displaced: Iterable[tuple[bytes, str, DisplacedCheckout]]) -> Advice | None:
    """Returns None once all is settled. `displaced` lists the checkouts in which a device's state gave way."""
    with suppress(UnreadableRepository):
        found = list(_second_tips(state))
        has_tips = bool(found)
        for checkout, device, each in displaced:
            if (advice := _lost_place(state, checkout, device, each)) is not None:
                found.append(advice._replace(command="") if has_tips else advice)
        if found:
            commands = " && ".join(filter(None, (each.command for each in found)))
            return found[0]._replace(summary="; ".join(each.summary for each in found), command=commands)
    return None


def _second_tips(state: GitState) -> Iterator[Advice]:
    heads = {checkout: head for checkout in state.checkouts() if (head := state.head(checkout)) is not None}
    places = {head.branch: checkout for checkout, head in heads.items() if head.branch}
    for ref, (original, device) in ((ref, side) for ref in state.refs if (side := side_of(ref)) is not None):
        name, side_name, objects = _short(original), _short(ref), Objects([state.files])
        tips = [state.tip(original), *(head.tip for head in heads.values())]
        if ref.startswith(BRANCHES) and objects.reaches(tips, state.refs[ref]):
            continue
        checkout = places.get(original, MAIN)
        refs = (heads[MAIN].branch or HEAD if original == DETACHED and MAIN in heads else original), ref
        has_rival = original == DETACHED or state.tip(original) is not None
        if not ref.startswith(BRANCHES) or not has_rival or state.is_bare_at(checkout):
            summary = f"a name that {device} gave was taken, and is now {side_name}"
            yield Advice(device, summary, _renaming(ref), refs)
            continue
        first = objects.first_commit(state.refs[ref], MAX_NEW_HISTORY_COMMITS)
        options = [] if first is None or objects.reaches(tips, first) else ["--allow-unrelated-histories"]
        steps = [["merge", *options, side_name], ["branch", "-d", side_name]]
        if original not in (*places, DETACHED):
            steps = [["switch", name], *steps, ["switch", "-"]]
        summary = f"what {device} committed on {'no branch' if original == DETACHED else name} is on the branch "
        is_busy = checkout in heads and heads[checkout].operation
        waiting = " (first finish or abort the command in progress)" if is_busy else ""
        yield Advice(device, summary + side_name + waiting, _in_checkout(state, checkout, steps), refs)


def _renaming(ref: bytes) -> str:
    """Returns the command for a ref with nothing to be merged into: it renames it, so that it is no longer listed."""
    old = os.fsdecode(ref)
    return _git(["update-ref", old.replace(".conflict-", "-"), old], ["update-ref", "-d", old])


def _lost_place(state: GitState, checkout: bytes, device: str, displaced: DisplacedCheckout) -> Advice | None:
    if displaced.command and not (displaced.command in PAUSING_COMMANDS.values() and is_oid(displaced.commit)):
        return None  # Any writer can make such a record, and the user is told to run what it says.
    head, branch = state.head(checkout), _short(displaced.branch)
    has_branch = state.tip(displaced.branch) is not None if displaced.branch else False
    if head is None or (head.tip or b"") != displaced.kept_tip or not (has_branch or displaced.command):
        return None
    steps = [["switch", branch]] if has_branch and displaced.branch != head.branch else []
    summary = f"{device} was on {branch}, and another device's checkout stands"
    if displaced.command:
        tip = state.tip(displaced.branch) if has_branch else head.tip
        is_edit = displaced.command == "rebase" and Objects([state.files]).reaches([tip], displaced.commit)
        steps.append([displaced.command, *["-i"] * is_edit, os.fsdecode(displaced.commit)])
        summary = f"{device}'s {displaced.command} in progress gave way to another device's checkout"
    refs = head.branch or checkout + HEAD, displaced.branch
    return Advice(device, summary, _in_checkout(state, checkout, steps), refs if has_branch else ())


def _in_checkout(state: GitState, checkout: bytes, steps: list[list[str]]) -> str:
    records, main, own = state.files.records, work_tree_of(state, MAIN).top, work_tree_of(state, checkout).top
    if checkout == MAIN or own is None or (start := main or state.files.top) is None:
        return _git(*steps)
    directory = os.fsdecode(os.path.relpath(b"/" + records.path_of(own), b"/" + records.path_of(start)))
    return _git(*(["-C", directory, *words] for words in steps))


def _git(*commands: list[str]) -> str:
    return " && ".join(shlex.join(["git", *words]) for words in commands)


def _short(ref: bytes) -> str:
    """Returns a branch's short name, or the full one if git could take that for an option."""
    short = ref.removeprefix(BRANCHES)
    return os.fsdecode(ref if short.startswith(b"-") else short)
