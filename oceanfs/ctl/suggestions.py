"""What Tab offers for an argument. None of it starts a daemon, or waits long for one."""

import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import click

from oceanfs.api.call import call
from oceanfs.api.protocol import Request, Result
from oceanfs.api.status import GetStatus
from oceanfs.api.steps import run_blocking
from oceanfs.ctl.target import CommandTarget
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

Suggest = Callable[[click.Context, click.Parameter, str], list[str]]

ANSWER_WAIT_S = 1


def _suggesting(find: Callable[[click.Context], Iterable[str]]) -> Suggest:
    def suggest(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
        """Names come from other people, and bash puts a suggestion on the command line unquoted."""
        try:
            return [each for each in find(context) if each.startswith(typed) and re.fullmatch(r"\w[\w.+-]*", each)]
        except (OceanError, OSError):
            return []

    return suggest


def _state(context: click.Context) -> StateDirectory:
    given = context.find_root().params
    return CommandTarget(given.get("state"), given.get("folder")).state()


def _answer(context: click.Context, request: Request[Result]) -> Result:
    return run_blocking(call(_state(context).path, request), ANSWER_WAIT_S)


@_suggesting
def folders(context: click.Context) -> Iterable[str]:
    from oceanfs.statedir.folder_list import list_folders

    return [folder.name for folder in list_folders()]


@_suggesting
def devices(context: click.Context) -> Iterable[str]:
    return [member.name for member in _answer(context, GetStatus()).members]


@_suggesting
def snapshots(context: click.Context) -> Iterable[str]:
    from oceanfs.api.history import ListSnapshots

    return [snapshot.name for snapshot in _answer(context, ListSnapshots())]


@_suggesting
def setting_keys(context: click.Context) -> Iterable[str]:
    from oceanfs.statedir.setting_rules import RULES

    return sorted(RULES)


@_suggesting
def setting_values(context: click.Context) -> Iterable[str]:
    from oceanfs.statedir.setting_rules import RULES

    return RULES[key].words if (key := context.params.get("key")) in RULES else ()


@_suggesting
def weight_targets(context: click.Context) -> Iterable[str]:
    return "auto", "off"


def files(context: click.Context, parameter: click.Parameter, typed: str) -> list["CompletionItem"]:
    """Leaves file names to the shell, which knows how to quote them."""
    from click.shell_completion import CompletionItem

    return [CompletionItem(typed, type="file")]
