import os
from dataclasses import dataclass

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.settings import ChangeVolumePatterns, CheckIgnored, DecidingPattern, GetVolumeSettings
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say, say_json, say_list
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.ignore_file import IgnoreFile, editing
from oceanfs.statedir.settings import SettingsFile
from oceanfs.volume.ignore import Ignores, trimmed


@dataclass(frozen=True, slots=True)
class Pattern:
    """An ignore pattern, and where it is written. The field names are the keys of `--json`."""

    pattern: str
    file: str | None
    """A pattern of the volume's has no file."""
    line: int | None
    """A pattern of the volume's, or of the `ignore` setting, has no line."""

    @property
    def place(self) -> str:
        if self.file is None:
            return "the volume"
        return "the `ignore` setting" if self.line is None else f"{self.file}, line {self.line}"


@dataclass(frozen=True, slots=True)
class IgnoreVerdict:
    """The answer of `ignore check` for one path. The field names are the keys of `--json`."""

    path: str
    ignored: bool
    matches: bool
    """Whether the patterns would keep the path here if it were made now."""
    pattern: Pattern | None
    """The pattern that has the last word, which may start with a `!`."""


_volume_option = click.option("--volume", is_flag=True, help="For every device, rather than this one.")


@click.group(
    invoke_without_command=True, epilog=examples("ignore add build/ '*.o' '.*.swp'", "ignore check ~/Ocean/src/main.o")
)
@json_option
@click.pass_context
def ignore(context: click.Context, as_json: bool) -> None:
    """Keep paths on this device only, by patterns in gitignore syntax.

    They work normally in the mount, and stay out of replication and history. The patterns are in the file `ignore` in
    the state directory. You can edit that too, and a change holds at once, for paths that are made or renamed later.
    The volume can have patterns for every device too, and `config gitignore true` makes it follow .gitignore files.
    """
    if context.invoked_subcommand is None:
        context.invoke(list_, as_json=as_json)


@ignore.command("list", epilog=examples("ignore list"))
@json_option
@pass_target
def list_(target: CommandTarget, as_json: bool) -> None:
    """List the patterns. The last that matches a path decides."""
    found = _patterns_in(target.volume())
    if (client := ControlClient(target.state().path)).is_running():
        found = _of_the_volume(client) + found
    else:
        remark("The daemon is stopped, so the volume's patterns are not listed.")
    say_list(found, as_json, lambda each: (each.pattern, each.place), "There are no patterns.")


@ignore.command(epilog=examples("ignore add node_modules/ '*.o'", "ignore add '*.log' '!audit.log'"))
@click.argument("patterns", metavar="PATTERN...", nargs=-1, required=True)
@_volume_option
@pass_target
def add(target: CommandTarget, patterns: tuple[str, ...], volume: bool) -> None:
    """Add patterns. Quote them, or the shell expands them. What is already shared stays shared."""
    state = target.volume()
    for pattern in patterns:
        _refuse_host_path(state, pattern)
    if volume:
        target.client().call(ChangeVolumePatterns(add=patterns))
        remark(f"Added {', '.join(patterns)} for every device, and for paths made from now on.")
        return
    with editing(state.path):
        file = IgnoreFile(state.path)
        are_new = [file.add(pattern) for pattern in patterns]
        file.save()
    for pattern, is_new in zip(patterns, are_new, strict=True):
        remark(f"Added {pattern}; it holds for paths made from now on." if is_new else f"{pattern} is there already.")
    file.check()


@ignore.command(epilog=examples("ignore remove '*.o'"))
@click.argument("patterns", metavar="PATTERN...", nargs=-1, required=True)
@_volume_option
@pass_target
def remove(target: CommandTarget, patterns: tuple[str, ...], volume: bool) -> None:
    """Remove patterns. What they have kept here stays here until it is renamed."""
    state = target.volume()
    if volume:
        target.client().call(ChangeVolumePatterns(remove=patterns))
        remark(f"Removed {', '.join(patterns)} for every device.")
        return
    with editing(state.path):
        file = IgnoreFile(state.path)
        for pattern in dict.fromkeys(patterns):
            if not file.remove(pattern):
                raise OceanError(_why_not_removed(target, pattern))
        file.save()
    remark(f"Removed {', '.join(patterns)}.")


@ignore.command(epilog=examples("ignore check ~/Ocean/src/main.o build/"))
@path_argument("paths", metavar="PATH...", nargs=-1, required=True)
@json_option
@pass_target
def check(target: CommandTarget, paths: tuple[str, ...], as_json: bool) -> None:
    """Say whether each PATH stays on this device, and by which pattern. End a new directory's path with /."""
    verdicts = [_verdict(target, path) for path in paths]
    if as_json:
        say_json(verdicts)
    for verdict in () if as_json else verdicts:
        say(f"{verdict.path}: {_in_words(verdict)}")


def _refuse_host_path(state: StateDirectory, pattern: str) -> None:
    """Refuses a pattern that starts with the mountpoint. It would be read from the volume's root, and match nothing."""
    for mountpoint in state.mountpoints():
        if pattern.startswith(f"{mountpoint}/"):
            inside = pattern.removeprefix(str(mountpoint))
            raise OceanError(f"A pattern starts at the volume's root, not this machine's; write {inside!r}.")


def _why_not_removed(target: CommandTarget, pattern: str) -> str:
    client = ControlClient(target.state().path)
    if pattern in target.settings().as_written().ignore:
        return f"{pattern!r} is in the `ignore` setting; change that with `oceanfs-ctl config ignore`."
    if client.is_running() and pattern in client.call(GetVolumeSettings()).ignore:
        return f"{pattern!r} is one of the volume's patterns; remove it for all with --volume."
    return f"There is no pattern {pattern!r}, so none was removed; see `oceanfs-ctl ignore list`."


def _patterns_in(state: StateDirectory) -> list[Pattern]:
    (file := IgnoreFile(state.path)).check()
    found = [
        Pattern(each, str(state.settings_file), None) for each in SettingsFile(state.settings_file).as_written().ignore
    ]
    return found + [Pattern(each, str(file.path), line) for line, each in file.patterns().items()]


def _of_the_volume(client: ControlClient) -> list[Pattern]:
    try:
        settings = client.call(GetVolumeSettings())
    except OceanError as error:
        remark(f"The volume's patterns are not listed. {error}")
        return []
    if settings.gitignore:
        remark("The volume follows .gitignore files.")
    return [Pattern(each, None, None) for each in settings.ignore]


def _verdict(target: CommandTarget, path: str) -> IgnoreVerdict:
    """While the daemon is stopped, this goes by this device's patterns alone."""
    state, inside = target.volume(path), target.in_volume(path)
    if (client := ControlClient(state.path)).is_running():
        patterns = _patterns_in(state)
        while (above := state.parent) is not None:  # A folder's patterns hold in its shared directories too.
            state, patterns = above, _patterns_in(above) + patterns
        placement = client.call(CheckIgnored(inside, is_directory=path.endswith("/")))
        deciding = None if placement.deciding is None else _pattern_of(placement.deciding, patterns)
        is_ignored = placement.is_ignored
    else:
        patterns = _patterns_in(state)
        ignores = Ignores([each.pattern for each in patterns])
        rule = ignores.deciding(os.fsencode(inside), is_directory=path.endswith("/")) if inside else None
        deciding, is_ignored = None if rule is None else patterns[rule.place], None
    matches = deciding is not None and not deciding.pattern.startswith("!")
    return IgnoreVerdict(inside or ".", matches if is_ignored is None else is_ignored, matches, deciding)


def _pattern_of(deciding: DecidingPattern, own: list[Pattern]) -> Pattern:
    if deciding.gitignore is not None:
        return Pattern(deciding.pattern, deciding.gitignore, deciding.place + 1)
    if deciding.is_the_volumes:
        return Pattern(deciding.pattern, None, None)
    if not (same := [each for each in own if trimmed(each.pattern) == deciding.pattern]):
        raise OceanError("The daemon still goes by an earlier `ignore` setting; restart it to apply the edit.")
    return same[-1]


def _in_words(verdict: IgnoreVerdict) -> str:
    by = "" if verdict.pattern is None else f"{verdict.pattern.pattern} ({verdict.pattern.place})"
    if verdict.ignored:
        return f"ignored, by {by}" if verdict.matches else "ignored, since it or its directory was when it was made"
    if verdict.matches:
        return f"shared, although it matches {by}, since it was made before that or on another device, or git tracks it"
    return f"shared, by {by}" if by else "shared"
