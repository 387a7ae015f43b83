"""Runs one command on several folders, and says which one each remark is about."""

import sys
from collections.abc import Callable, Sequence

import click

from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget
from oceanfs.errors import OceanError, as_sentence
from oceanfs.statedir.directory import StateDirectory

all_option = click.option("--all", "for_all", is_flag=True, help="Every one of your folders.")


def for_each_folder(states: Sequence[StateDirectory], act: Callable[[StateDirectory], list[str]]) -> None:
    """`act` returns its remarks. One folder's failure keeps no other from its turn."""
    has_failed = False
    for state in states:
        try:
            said = act(state)
        except (OceanError, OSError) as error:
            if len(states) == 1:
                raise
            said, has_failed = [as_sentence(error)], True
        for line in said:
            remark(line if len(states) == 1 else f"{name_of(state)}: {line}")
    if has_failed:
        sys.exit(1)


def name_of(top: StateDirectory) -> str:
    from oceanfs.statedir.folder_list import top_folders

    return next((each.name for each in top_folders() if each.state == top.path), str(top.path))


def remark_if_nested(target: CommandTarget, verb: str) -> None:
    if target.chosen is not None and (top := target.top()).path != target.chosen:
        remark(f"A shared directory has the daemon and the mount of its parent, so this {verb} {name_of(top)}.")
