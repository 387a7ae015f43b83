"""`recover` with targets: a third way for a state directory to come by a volume. It does all of it or nothing.

Ctrl-C keeps what has been read, in a store that does not count as a volume yet, and the next attempt goes on from it.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import trio

from oceanfs.archive.bucket import SCHEME, BucketTarget, bucket_url
from oceanfs.archive.directory import DirectoryTarget
from oceanfs.archive.s3.access import BucketAccess
from oceanfs.archive.site_group import UnreadablePack
from oceanfs.archive.target import StorageTarget
from oceanfs.archiver.restorer import Bookmark, FoundArchive, IncompleteArchive, Restorer, find_heads
from oceanfs.consensus.republishing import repeats_of
from oceanfs.consensus.takeover import take_over
from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.errors import OceanError
from oceanfs.keys.identity import Identity
from oceanfs.ledger.keyring import Keyring
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.enrolment import device_name, enrolling, require_port, settings_for
from oceanfs.statedir.recovery_file import recovery_keys_in
from oceanfs.statedir.settings import SettingsFile
from oceanfs.voting.version_run import InvalidRun


@dataclass(frozen=True, slots=True)
class Recovered:
    """The result of a recovery. `newest` is the newest version that the targets know of."""

    device: str
    version: int
    generation: int
    lost_blocks: int
    newest: int


def recover(
    state: StateDirectory,
    saved_key: bytes,
    targets: Sequence[str],
    name: str | None,
    listening: str | None,
    *,
    force: bool = False,
    environment: Mapping[str, str] = os.environ,
    gauge: ProgressGauge | None = None,
) -> Recovered:
    """Recovers a volume. With `force` it falls back on an older, complete version, and then on damaged files."""
    require_port(settings := settings_for(state, listening))
    recovery = _Recovery(state, settings, device_name(name), gauge or ProgressGauge())
    if state.key_file.exists() and not state.draft_store.exists():
        raise OceanError(f"{state.path} has a device's key; choose an empty directory with --state.")
    try:
        by_name = dict(_target(text, environment) for text in targets)
        # Only between two steps is the store in a state to keep.
        return trio.run(recovery.run, saved_key, by_name, force, restrict_keyboard_interrupt_to_checkpoints=True)
    except BaseExceptionGroup as group:  # before Python 3.11.4, `except*` would wrap what is raised here again
        if group.subgroup(KeyboardInterrupt) is None:
            raise
        raise KeyboardInterrupt from None


def _target(text: str, environment: Mapping[str, str]) -> tuple[str, StorageTarget]:
    if text.startswith(SCHEME):
        return (url := bucket_url(text)), BucketTarget(url, BucketAccess.given_in(environment))
    return (path := os.path.realpath(text)), DirectoryTarget(Path(path))


class _Recovery:
    def __init__(self, state: StateDirectory, settings: SettingsFile, name: str, gauge: ProgressGauge) -> None:
        self._state, self._settings, self._name, self._gauge = state, settings, name, gauge

    async def run(self, saved_key: bytes, targets: dict[str, StorageTarget], force: bool) -> Recovered:
        keys = recovery_keys_in(saved_key)
        self._gauge.begin("Asking the targets")
        surveys = {volume: await find_heads(targets, volume) for volume in dict.fromkeys(volume for volume, _ in keys)}
        archived = [volume for volume, (found, _) in surveys.items() if found]
        if len(archived) > 1:
            raise OceanError("Those keys are of several volumes that are archived there; give a file with only one.")
        if not archived:
            causes = ", ".join(next(iter(surveys.values()))[1])
            raise OceanError(f"Found no archive of that key's volume ({causes}); check the key and the targets.")
        (found, _), own_keys = surveys[archived[0]], [key for volume, key in keys if volume == archived[0]]
        attempts = [(each, False) for each in found]
        attempts += [(each, True) for each in sorted(found, key=lambda each: bool(each.shortfall(each.head.history)))]
        if not force:  # another archiver's copy of the newest version is as good
            attempts = [(each, False) for each in found if each.head.vguid == found[0].head.vguid]
        causes_met = []
        for each, accepts_damage in attempts:
            try:
                return await self._attempt(each, own_keys, accepts_damage, found[0].head.version)
            except NewerFormat:
                raise
            except IncompleteArchive as cause:
                causes_met.append(str(cause))
            except (Malformed, InvalidRun, UnreadablePack):
                causes_met.append(f"what is archived as version {each.head.version} is not this volume's history")
        advice = "add targets" if force else "add targets, or --force to take an older version or damaged files"
        raise OceanError(f"Nothing was recovered: {causes_met[0]}; {advice}.")

    async def _attempt(self, found: FoundArchive, keys: list[Identity], accepts_damage: bool, newest: int) -> Recovered:
        def key_for(ledger: Ledger) -> Identity:
            for key in keys:
                if ledger.roster.recovery_key(key.id) is not None:
                    return key
            raise OceanError(
                "The archive does not know that recovery key, because it was voided or was exported after the last "
                "version was archived; use another key."
            )

        with enrolling(self._state, self._settings, found.head.id.hex()) as enrolment:
            enrolment.keep_key, identity = False, enrolment.identity
            restorer = Restorer(found, enrolment.store, key_for, self._gauge, accepts_damage=accepts_damage)
            if enrolment.resumed is not None:
                restorer.resume(decode(Bookmark, enrolment.resumed))
            try:
                ledger, lost = await restorer.run()
            except* KeyboardInterrupt:
                enrolment.bookmark = encode(restorer.bookmark)
                raise
            version = ledger.tip.number
            ledger.install(take_over(identity, key_for(ledger), ledger, self._name))
            secret = Keyring(identity, enrolment.store, ledger).secret
            ledger.add_updates(repeats_of(identity, secret, ledger.tip, restorer.pending_work))
        return Recovered(ledger.roster[identity.id].name, version, ledger.tip.generation, lost, newest)
