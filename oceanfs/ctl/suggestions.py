"""What Tab offers for an argument. None of it starts a daemon, or waits long for one."""

import re
import select
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from oceanfs.api.exchange import BlockingCall
from oceanfs.ctl.target import Target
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
    chosen: Path | None = context.find_root().params.get("state")
    return Target(None if chosen is None else chosen.expanduser().resolve()).state()


def _answer(context: click.Context, call: str) -> Any:
    with closing(BlockingCall(_state(context).path, call, {})) as exchange:
        if not select.select([exchange], [], [], ANSWER_WAIT_S)[0]:
            raise TimeoutError
        return exchange.result()


@_suggesting
def devices(context: click.Context) -> Iterable[str]:
    return [member["name"] for member in _answer(context, "status")["members"]]


@_suggesting
def snapshots(context: click.Context) -> Iterable[str]:
    return [snapshot["name"] for snapshot in _answer(context, "snapshots")]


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
    """Leaves them to the shell, which knows how to quote them."""
    from click.shell_completion import CompletionItem

    return [CompletionItem(typed, type="file")]
