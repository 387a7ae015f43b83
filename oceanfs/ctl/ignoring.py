"""ignore list, add, remove, check: the ignore file in the state directory."""

import os
from dataclasses import dataclass

import click

from oceanfs.api.client import Client
from oceanfs.api.results import Placement
from oceanfs.ctl import suggestions
from oceanfs.ctl.output import json_option, remark, say, say_json, say_table
from oceanfs.ctl.target import Target, pass_target
from oceanfs.errors import OceanError
from oceanfsd.state import StateDirectory


@dataclass(frozen=True, slots=True)
class Pattern:
    pattern: str
    file: str
    line: int | None
    """None for one of the `ignore` setting."""

    @property
    def place(self) -> str:
        return "the `ignore` setting" if self.line is None else f"{self.file}, line {self.line}"


@dataclass(frozen=True, slots=True)
class Verdict:
    path: str
    ignored: bool
    matches: bool
    """Whether the patterns would keep it here if it were made now."""
    pattern: Pattern | None
    """The one that has the last word, which may start with a `!`."""


@click.group(invoke_without_command=True)
@json_option
@click.pass_context
def ignore(context: click.Context, as_json: bool) -> None:
    """Keep paths on this device only, by patterns in gitignore syntax.

    They work normally in the mount, and stay out of replication and history. The patterns are in the file `ignore` in
    the state directory. You can edit that too, and a change holds at once, for paths that are made or renamed later.
    """
    if context.invoked_subcommand is None:
        context.invoke(list_, as_json=as_json)


@ignore.command("list")
@json_option
@pass_target
def list_(target: Target, as_json: bool) -> None:
    """List the patterns. The last that matches a path decides."""
    found = _patterns(_state(target))
    if as_json:
        say_json(found)
    elif found:
        say_table([(each.pattern, each.place) for each in found])
    else:
        remark("Nothing is ignored.")


@ignore.command()
@click.argument("patterns", metavar="PATTERN...", nargs=-1, required=True)
@pass_target
def add(target: Target, patterns: tuple[str, ...]) -> None:
    """Add patterns. Quote them, or the shell expands them. What is already shared stays shared."""
    from oceanfsd.ignore_file import IgnoreFile, editing

    state = _state(target)
    for pattern in patterns:
        _refuse_host_path(state, pattern)
    with editing(state.path):
        file = IgnoreFile(state.path)
        are_new = [file.add(pattern) for pattern in patterns]
        file.save()
    for pattern, is_new in zip(patterns, are_new, strict=True):
        remark(f"Added {pattern}; it holds for paths made from now on." if is_new else f"{pattern} is there already.")
    file.check()


@ignore.command()
@click.argument("patterns", metavar="PATTERN...", nargs=-1, required=True)
@pass_target
def remove(target: Target, patterns: tuple[str, ...]) -> None:
    """Remove patterns. What they have kept here stays here until it is renamed."""
    from oceanfsd.ignore_file import IgnoreFile, editing
    from oceanfsd.settings import SettingsFile

    state = _state(target)
    with editing(state.path):
        file = IgnoreFile(state.path)
        for pattern in dict.fromkeys(patterns):
            if file.remove(pattern):
                continue
            if pattern in SettingsFile(state.settings_file).as_written().ignore:
                raise OceanError(
                    f"{pattern!r} is in the `ignore` setting; change that with `oceanfs-ctl config ignore`."
                )
            raise OceanError(f"There is no pattern {pattern!r}, so none was removed; see `oceanfs-ctl ignore list`.")
        file.save()
    remark(f"Removed {', '.join(patterns)}.")


@ignore.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, shell_complete=suggestions.files)
@json_option
@pass_target
def check(target: Target, paths: tuple[str, ...], as_json: bool) -> None:
    """Say whether each PATH stays on this device, and by which pattern. End a new directory's path with /."""
    verdicts = [_verdict(target, path) for path in paths]
    if as_json:
        say_json(verdicts)
    for verdict in () if as_json else verdicts:
        say(f"{verdict.path}: {_in_words(verdict)}")


def _state(target: Target, path: str | None = None) -> StateDirectory:
    (state := target.state(path)).require_volume()
    return state


def _refuse_host_path(state: StateDirectory, pattern: str) -> None:
    """It would be read from the volume's root, and match nothing."""
    for mountpoint in state.mountpoints():
        if pattern.startswith(f"{mountpoint}/"):
            inside = pattern.removeprefix(str(mountpoint))
            raise OceanError(f"A pattern starts at the volume's root, not this machine's; write {inside!r}.")


def _patterns(state: StateDirectory) -> list[Pattern]:
    from oceanfsd.ignore_file import IgnoreFile
    from oceanfsd.settings import SettingsFile

    (file := IgnoreFile(state.path)).check()
    found = [
        Pattern(each, str(state.settings_file), None) for each in SettingsFile(state.settings_file).as_written().ignore
    ]
    return found + [Pattern(each, str(file.path), line) for line, each in file.patterns().items()]


def _verdict(target: Target, path: str) -> Verdict:
    """As the mount decides: from the top, and all that is in an ignored directory is ignored."""
    from oceanfs.volume.ignore import Ignores

    patterns, inside = _patterns(state := _state(target, path)), target.in_volume(path)
    ignores, names = Ignores([each.pattern for each in patterns]), inside.split("/") if inside else []
    client = Client(state.path)
    existing: tuple[Placement, ...] = client.placements(inside) if client.is_running() else ()
    deciding, matches = None, False
    for depth in range(len(names)):
        is_there, is_last = depth < len(existing), depth == len(names) - 1
        if is_there and not existing[depth].is_local and not is_last:
            continue
        is_directory = existing[depth].is_directory if is_there else not is_last or path.endswith("/")
        place = ignores.deciding(os.fsencode("/".join(names[: depth + 1])), is_directory=is_directory)
        deciding = None if place is None else patterns[place]
        if matches := deciding is not None and not deciding.pattern.startswith("!"):
            break
    is_local = bool(existing) and existing[-1].is_local
    return Verdict(inside or ".", is_local or (matches and len(existing) < len(names)), matches, deciding)


def _in_words(verdict: Verdict) -> str:
    by = "" if verdict.pattern is None else f"{verdict.pattern.pattern} ({verdict.pattern.place})"
    if verdict.ignored:
        return f"ignored, by {by}" if verdict.matches else "ignored, since it or its directory was when it was made"
    if verdict.matches:
        return f"shared, although it matches {by}, since it was made before that or on another device"
    return f"shared, by {by}" if by else "shared"


COMMANDS = (ignore,)
