"""Runs the checks on each folder. What they find of the machine is said once."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from oceanfs.api.folder_names import named_states
from oceanfs.ctl.checkup import group, machine, running, ways
from oceanfs.ctl.checkup.facts import DeviceFacts
from oceanfs.ctl.checkup.finding import Finding
from oceanfs.ctl.output import shell_word
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.folder_list import LocalFolder, list_folders

Check = Callable[[DeviceFacts], Iterable[Finding]]

_OF_A_TOP_FOLDER: tuple[Check, ...] = (
    *(machine.fuse, machine.confinement, machine.permissions, machine.store, machine.disk, machine.clock),
    *(running.daemon, running.mount, running.service, running.lingering),
    *(group.reachability, ways.ways, ways.router, group.commits, group.data, group.volume),
)
_OF_A_NESTED_FOLDER: tuple[Check, ...] = (group.reachability, ways.ways, group.data, group.volume)
_OF_THE_MACHINE = ("fuse", "confinement", "store", "disk", "clock", "lingering")


def check_folders(tops: Sequence[StateDirectory]) -> list[Finding]:
    """Checks these folders, and those that are nested in them."""
    paths = [each.path for each in tops]
    folders = [each for each in list_folders(paths) if each.top.state in paths]
    if not folders:
        return list(_run(_OF_A_TOP_FOLDER, DeviceFacts.gather(tops[0])))
    folders.sort(key=lambda each: paths.index(each.top.state))
    with ThreadPoolExecutor(len(folders)) as threads:  # so that frozen daemons are all waited for at once
        gathered = threads.map(DeviceFacts.gather, [StateDirectory(each.state) for each in folders])
        facts = {each.state.path: each for each in gathered}
    findings: list[Finding] = []
    for folder in folders:
        own, said = facts[folder.state], {(each.check, each.level) for each in findings if each.folder is None}
        found = _run(_OF_A_TOP_FOLDER, own) if folder.parent is None else _of_nested(own, facts[folder.parent.state])
        # A shared directory's voters, admins and keys follow its parent's, where any remedy belongs.
        family = {each.name for each in folders if each.top.state == folder.top.state and folder.parent is not None}
        known = {each.message for each in findings if each.folder in family or each.check in _OF_THE_MACHINE}
        found = (each for each in found if each.message not in known or each.check == "daemon")
        placed = (_placed(each, folder, is_one_of_several=len(folders) > 1) for each in found)
        findings += [each for each in placed if each.folder is not None or (each.check, each.level) not in said]
    return findings


def _of_nested(facts: DeviceFacts, parent: DeviceFacts) -> Iterator[Finding]:
    """While its parent does not answer, there is nothing more to say."""
    if facts.status is not None:
        yield from _run(_OF_A_NESTED_FOLDER, facts)
        yield from (each for each in _run([group.commits], facts) if each.level == "problem")
    elif parent.status is not None:
        advice = f"See {facts.state.top.log_file} for the reason."
        yield Finding("daemon", "problem", "This shared directory is not running, though its parent is.", advice)


def _run(checks: Iterable[Check], facts: DeviceFacts) -> Iterator[Finding]:
    for check in checks:
        try:
            yield from check(facts)
        except (OceanError, OSError) as error:
            yield Finding.of_error(check.__name__, "problem", error)


def _placed(finding: Finding, folder: LocalFolder, *, is_one_of_several: bool) -> Finding:
    """Names the folder, also in each command that the advice has."""
    if finding.check in _OF_THE_MACHINE and (finding.level in ("ok", "skipped") or finding.check == "lingering"):
        return finding
    advice = finding.advice
    if advice is not None and is_one_of_several:
        is_named = folder.top.state in named_states().values()
        option = f"--folder {shell_word(folder.name)}" if is_named else f"--state {shell_word(str(folder.state))}"
        advice = re.sub(r"(?<=`oceanfs-ctl )(?!--|service |doctor|relay)", lambda _: f"{option} ", advice)
    return replace(finding, advice=advice, folder=folder.name)
