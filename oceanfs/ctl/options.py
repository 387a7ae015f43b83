"""The options, value parsers and help text that several commands share."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import click

from oceanfs.ctl import suggestions

F = TypeVar("F", bound=Callable[..., Any])


def _duration_s(text: str, *, takes_number: bool) -> float:
    from oceanfs.volume.amounts import ambiguity_in, parse_duration_s, parse_number

    duration_s, number = parse_duration_s(text), parse_number(text)
    if duration_s is not None:
        return duration_s
    if number is not None and (takes_number or not number):
        return number
    cause = ambiguity_in(text) or ("it has no unit" if number else None)
    raise click.BadParameter(
        f"{text!r} is not a duration{f' ({cause})' if cause else ''}; write it as 90s, 15m, 1h or 7d."
    )


def _above_zero(duration_s: float, text: str) -> float:
    if not duration_s:
        raise click.BadParameter(f"{text!r} is not a duration above zero; write it as 90s, 15m, 1h or 7d.")
    return duration_s


def age(context: click.Context, parameter: click.Parameter, text: str) -> float:
    """Parses a duration that may be zero."""
    return _duration_s(text, takes_number=False)


def seconds(context: click.Context, parameter: click.Parameter, text: str) -> float:
    """Parses a duration that must have a unit, since 7 may as well be days."""
    return _above_zero(_duration_s(text, takes_number=False), text)


def short_wait(context: click.Context, parameter: click.Parameter, text: str) -> float:
    """Parses a duration in which a bare number is seconds."""
    return _above_zero(_duration_s(text, takes_number=True), text)


def _timeout_s(context: click.Context, parameter: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    with suppress(ValueError):
        if not math.isnan(number := float(text)) and number >= 0:
            return number
    return _duration_s(text, takes_number=True)


timeout_option = click.option(
    "--timeout", metavar="SECONDS", callback=_timeout_s, help="Give up, with exit code 1. 90, 2m and 1h30m all work."
)


name_option = click.option(
    "--name", metavar="DEVICE", help="What other members call this device. Default: its host name."
)


listen_option = click.option(
    "--listen", metavar="HOST:PORT", help="Where other members find it. Default: port 7411 on all addresses."
)
unmet_option = click.option("--unmet", is_flag=True, help="Even though it is not in reach, as for a carried bundle.")
device_argument = click.argument("device", shell_complete=suggestions.devices)
ROLES = click.Choice(["admin", "writer", "reader", "storage"])


def examples(*lines: str) -> str:
    """Formats the examples that end a command's help. A line is a command's arguments, or a comment after a #."""
    return "\n\n\b\nExamples:" + "".join(f"\n  {'' if line[0] == '#' else 'oceanfs-ctl '}{line}" for line in lines)


def path_argument(name: str = "path", **settings: Any) -> Callable[[F], F]:
    """Declares an argument for which Tab offers file names."""
    return click.argument(name, shell_complete=suggestions.files, **settings)


def at_option(help: str, *, required: bool = False) -> Callable[[F], F]:
    return click.option(
        "--at", "when", metavar="WHEN", required=required, help=help, shell_complete=suggestions.snapshots
    )
