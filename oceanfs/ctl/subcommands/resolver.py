import dataclasses
import os
import shlex
import shutil
from typing import Any

import click

from oceanfs.ctl.options import examples, short_wait
from oceanfs.ctl.output import json_option, remark, say_list
from oceanfs.ctl.subcommands.config import change_setting
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError
from oceanfs.volume.amounts import parse_number


def _duration(context: click.Context, parameter: click.Parameter, text: str) -> str:
    """A bare number is seconds, as it is for every other --timeout."""
    short_wait(context, parameter, text)
    return text.strip() + "s" * (parse_number(text) is not None)


@click.group(epilog=examples("resolver add '*.list' -- sort -u {ours} {theirs}", "resolver list"))
def resolver() -> None:
    """Your own commands to merge files that two devices changed. They run on this device only."""


@resolver.command(epilog=examples("resolver add '*.list' -- sort -u {ours} {theirs}"))
@click.argument("pattern")
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND...")
@click.option(
    "--timeout",
    metavar="DURATION",
    default="30s",
    callback=_duration,
    help="After this the conflict copy stays. Default: 30s.",
)
@pass_target
def add(target: CommandTarget, pattern: str, command: tuple[str, ...], timeout: str) -> None:
    """Merge files that match PATTERN, in gitignore syntax, with COMMAND.

    \b
    These words of COMMAND are replaced. No shell is involved.
      {ours} {theirs}  files with the two sides; ours kept the name
      {base}           a file with what both began from
      {output}         where to write the result; without it, print the result
      {path}           the file's path in the volume
    Any exit code but 0 leaves the conflict copy.
    """
    program = command[0] if "/" not in command[0] else os.path.abspath(os.path.expanduser(command[0]))
    if not {"{ours}", "{theirs}"} <= set(command[1:]):
        raise click.UsageError("COMMAND needs the words {ours} and {theirs}, each as an argument of its own.")
    added = {"pattern": pattern, "command": [program, *command[1:]], "timeout": timeout}
    by_pattern = {each["pattern"]: each for each in _resolvers(target)} | {pattern: added}
    # It is checked alone first, so that an error does not recite all the others.
    target.settings().change("resolvers", _as_words([added]))
    change_setting(target, "resolvers", _as_words(list(by_pattern.values())))
    if shutil.which(program) is None:
        remark(f"Warning: {program} was not found, or is not executable. Until it is, conflict copies stay.")
    remark(f"Conflicts in {pattern} go to {command[0]}.")


@resolver.command("list", epilog=examples("resolver list"))
@json_option
@pass_target
def list_(target: CommandTarget, as_json: bool) -> None:
    """List the resolvers. The first that matches a path is used."""
    say_list(_resolvers(target), as_json, _row, "There are no resolvers.")


@resolver.command(epilog=examples("resolver remove '*.list'"))
@click.argument("pattern")
@pass_target
def remove(target: CommandTarget, pattern: str) -> None:
    """Remove the resolver for PATTERN."""
    found = _resolvers(target)
    if all(each["pattern"] != pattern for each in found):
        raise OceanError(f"There is no resolver for {pattern!r}; see `oceanfs-ctl resolver list`.")
    change_setting(target, "resolvers", _as_words([each for each in found if each["pattern"] != pattern]))
    remark(f"Removed the resolver for {pattern}.")


def _resolvers(target: CommandTarget) -> list[dict[str, Any]]:
    target.volume()
    return [dataclasses.asdict(each) for each in target.settings().as_written().resolvers]


def _as_words(resolvers: list[dict[str, Any]]) -> tuple[str, ...]:
    import tomlkit

    array = tomlkit.array()
    array.extend(resolvers)
    return (array.as_string(),) if resolvers else ()


def _row(each: dict[str, Any]) -> tuple[str, ...]:
    return each["pattern"], each["timeout"], shlex.join(each["command"])
