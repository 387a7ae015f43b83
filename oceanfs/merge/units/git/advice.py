"""Says in git's terms what a merge has left for a person to do in a repository, and which commands do it."""

import os
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from oceanfs.merge.units.git.entries import Unreadable
from oceanfs.merge.units.git.layout import BRANCHES, MAIN
from oceanfs.merge.units.git.locations import work_tree_of
from oceanfs.merge.units.git.objects import Objects
from oceanfs.merge.units.git.side_branches import DETACHED, side_of
from oceanfs.merge.units.git.state import State
from oceanfs.volume.conflict import Displaced


class Advice(NamedTuple):
    device: str
    summary: str
    command: str
    """For a shell in the repository's working tree."""


def advise(state: State, displaced: Iterable[tuple[bytes, str, Displaced]]) -> Advice | None:
    """`displaced` has the checkouts where a device lost its place. None when all has been settled."""
    with suppress(Unreadable):
        found = list(_second_tips(state))
        has_tips = bool(found)
        for checkout, device, each in displaced:
            if (advice := _lost_place(state, checkout, device, each)) is not None:
                found.append(advice._replace(command="") if has_tips else advice)
        if found:
            commands = " && ".join(filter(None, (each.command for each in found)))
            return Advice(found[0].device, "; ".join(each.summary for each in found), commands)
    return None


def _second_tips(state: State) -> Iterator[Advice]:
    sides = {ref: side for ref in state.refs if (side := side_of(ref)) is not None}
    heads = {checkout: state.head(checkout) for checkout in state.checkouts()}
    places = {head.branch: checkout for checkout, head in heads.items() if head is not None and head.branch}
    for ref, (original, device) in sides.items():
        name, side_name = _short(original), _short(ref)
        tips = [state.tip(original), *(head.tip for head in heads.values() if head is not None)]
        if not ref.startswith(BRANCHES):
            summary = f"{device} has another {name}, which is kept as {side_name}"
            yield Advice(device, summary, _git(["update-ref", "-d", os.fsdecode(ref)]))
        elif not Objects([state.files]).reaches(tips, state.refs[ref]):
            where = "no branch" if original == DETACHED else name
            summary = f"what {device} committed on {where} is on the branch {side_name}"
            yield Advice(device, summary, _joining(state, places.get(original), original, side_name))


def _joining(state: State, checkout: bytes | None, original: bytes, side: str) -> str:
    if state.is_bare_at(MAIN) and checkout in (None, MAIN):
        return _git(["branch", "-m", side, side.replace(".conflict-", "-")])  # it has nowhere to merge
    merging, git = [["merge", side], ["branch", "-d", side]], _directory_option(state, checkout or MAIN)
    if checkout is None and state.tip(original) is not None:
        merging = [["switch", _short(original)], *merging, ["switch", "-"]]
    return _git(*([*git, *words] for words in merging))


def _lost_place(state: State, checkout: bytes, device: str, displaced: Displaced) -> Advice | None:
    head, branch = state.head(checkout), _short(displaced.branch)
    has_branch = state.tip(displaced.branch) is not None if displaced.branch else False
    if head is None or (head.tip or b"") != displaced.kept_tip or not (has_branch or displaced.command):
        return None
    steps = [["switch", branch]] if has_branch and displaced.branch != head.branch else []
    summary = f"{device} was on {branch}, and another device's checkout stands"
    if displaced.command:
        steps.append([displaced.command, os.fsdecode(displaced.commit)])
        summary = f"{device}'s {displaced.command} in progress gave way to another device's checkout"
    return Advice(device, summary, _git(*([*_directory_option(state, checkout), *words] for words in steps)))


def _directory_option(state: State, checkout: bytes) -> list[str]:
    records, main, own = state.files.records, work_tree_of(state, MAIN).top, work_tree_of(state, checkout).top
    if checkout == MAIN or own is None or (start := main or state.files.top) is None:
        return []
    return ["-C", os.fsdecode(os.path.relpath(b"/" + records.path_of(own), b"/" + records.path_of(start)))]


def _git(*commands: list[str]) -> str:
    return " && ".join(shlex.join(["git", *words]) for words in commands)


def _short(ref: bytes) -> str:
    """A name that git could take for an option stays whole."""
    short = ref.removeprefix(BRANCHES)
    return os.fsdecode(ref if short.startswith(b"-") else short)
