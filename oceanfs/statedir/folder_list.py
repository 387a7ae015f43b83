"""Lists the user's folders on this machine. It starts no daemon, touches no mount, and gives up on a frozen one."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from oceanfs.api.call import NotRunning, call
from oceanfs.api.folder_names import name_key, named_states
from oceanfs.api.mount_table import mounts
from oceanfs.api.status import GetStatus, Verdict
from oceanfs.api.steps import run_blocking
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory, is_folder
from oceanfs.statedir.nested_places import nested_places

ANSWER_S = 5
"""How long a listing waits for a daemon. All are asked at once."""

STOPPED = Verdict(
    "stopped", "caution", "Stopped", "Its daemon is not running, so nothing is sent or received.", "Mount or start it."
)
SILENT = Verdict(
    "silent", "bad", "Not answering", f"Its daemon has not answered in {ANSWER_S} s.", "Run `oceanfs-ctl doctor`."
)


@dataclass(frozen=True, slots=True)
class LocalFolder:
    """A volume as this user has it on this machine."""

    name: str
    """No other in the same list has it. A nested folder's comes from a directory's name, so it may be any text."""
    state: Path
    mountpoint: Path | None
    """Where its root shows now. For a nested folder that is a directory in its parent's mount."""
    parent: "LocalFolder | None" = None
    path: str | None = None
    """A nested folder's path in its parent, if that is known."""

    @property
    def top(self) -> "LocalFolder":
        """The folder whose daemon and mount serve this one."""
        return self if self.parent is None else self.parent.top


@dataclass(frozen=True, slots=True)
class FolderReport:
    """A folder and its verdict. The field names are the keys of `folders --json`."""

    name: str
    state: str
    mountpoint: str | None
    safe: bool
    """This is False also when no daemon can say."""
    verdict: Verdict
    running: bool
    parent: str | None
    """The name of the folder that this one is nested in."""


def top_folders(also: Iterable[Path] = ()) -> list[LocalFolder]:
    """Lists the named folders, `default` first, and then those in the state directories `also`. It asks no daemon."""
    names: dict[Path, str] = {}
    for name, state in named_states().items():
        if is_folder(state):
            names.setdefault(state, name)
    for state in filter(is_folder, also):
        is_free = name_key(state.name) not in map(name_key, (*named_states(), *names.values()))
        names.setdefault(state, state.name if is_free else str(state))
    shown = {each.state: each.mountpoint for each in reversed(mounts()) if each.top == "/"}
    return [LocalFolder(name, state, shown.get(state)) for state, name in names.items()]


def list_folders(also: Iterable[Path] = (), *, with_unshared: bool = False) -> list[LocalFolder]:
    """Lists the top folders, each followed by those that are nested in it. It blocks, so call it in a thread."""
    tops = top_folders(StateDirectory(each).top.path for each in also)
    with ThreadPoolExecutor(max(len(tops), 1)) as threads:
        found = [
            each for family in threads.map(lambda top: list(_with_nested(top, with_unshared)), tops) for each in family
        ]
    uses = Counter([*map(name_key, {*named_states(), *(each.name for each in tops)})])
    uses.update(name_key(each.name) for each in found if each.parent is not None)
    named: dict[Path, LocalFolder] = {}
    for each in found:
        named[each.state] = each
        if each.parent is not None:  # Whoever names a directory must not thereby take another folder's name.
            parent = named[each.parent.state]
            name = each.name if uses[name_key(each.name)] == 1 else f"{parent.name}/{each.path or each.state.name}"
            named[each.state] = replace(each, name=name, parent=parent)
    return list(named.values())


def find_folder(name: str, also: Sequence[Path] = ()) -> LocalFolder | None:
    """Finds a folder by its name in any case. A nested one also answers to its parent's name, a slash and its path."""
    return _named(name, list_folders(also)) or _named(name, list_folders(also, with_unshared=True))


def _named(name: str, folders: list[LocalFolder]) -> LocalFolder | None:
    spellings = [(each.name, each) for each in folders]
    spellings += [(f"{each.parent.name}/{each.path}", each) for each in folders if each.parent and each.path]
    exact = (folder for spelling, folder in spellings if spelling == name)
    return next(exact, None) or next((each for text, each in spellings if name_key(text) == name_key(name)), None)


def _with_nested(folder: LocalFolder, with_unshared: bool) -> Iterator[LocalFolder]:
    yield folder
    for entry in sorted(nested_places(StateDirectory(folder.state), ANSWER_S), key=lambda each: each.name):
        if with_unshared or not entry.is_unshared:
            shown = folder.mountpoint / entry.path if folder.mountpoint and entry.path else None
            yield from _with_nested(
                LocalFolder(entry.name, Path(entry.state), shown, folder, entry.path), with_unshared
            )


def report_on(folders: Sequence[LocalFolder]) -> list[FolderReport]:
    """Asks each running daemon for its verdict. It blocks, so call it in a thread."""
    with ThreadPoolExecutor(max(len(folders), 1)) as threads:
        return list(threads.map(_report, folders))


def _report(folder: LocalFolder) -> FolderReport:
    try:
        verdict = run_blocking(call(folder.state, GetStatus()), ANSWER_S).verdict
    except NotRunning:
        verdict = STOPPED
    except TimeoutError:
        verdict = SILENT
    except OceanError as error:
        verdict = Verdict("unknown", "caution", "Not known", str(error), None)
    is_running = verdict is not STOPPED
    mountpoint = str(folder.mountpoint) if folder.mountpoint and is_running else None
    parent = None if folder.parent is None else folder.parent.name
    return FolderReport(
        folder.name, str(folder.state), mountpoint, verdict.level == "good", verdict, is_running, parent
    )
