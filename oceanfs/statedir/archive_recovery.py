"""`recover` with targets: a third way for a state directory to come by a volume. It does all of it or nothing.

Ctrl-C keeps what has been read, in a store that does not count as a volume yet, and the next attempt goes on from it.
"""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import trio

from oceanfs.archive.bucket import SCHEME, BucketTarget, bucket_url
from oceanfs.archive.directory import DirectoryTarget
from oceanfs.archive.s3.access import BucketAccess
from oceanfs.archive.site_group import UnreadablePack
from oceanfs.archive.target import StorageTarget
from oceanfs.archiver.restorer import Bookmark, FoundArchive, IncompleteArchive, Restorer, find_heads
from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.consensus.republishing import repeats_of
from oceanfs.consensus.takeover import take_over
from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.errors import OceanError
from oceanfs.history.motion import Nesting
from oceanfs.history.roster import Aguid, NestedFolder
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.ledger.keyring import Keyring
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.enrolment import Enrolment, device_name, enrolling, require_port, settings_for
from oceanfs.statedir.key_file import load_identity
from oceanfs.statedir.recovery_file import recovery_keys_in
from oceanfs.statedir.settings import SettingsFile
from oceanfs.volume.inode import Ino
from oceanfs.volume.nesting_marks import emptying_of, find_mark
from oceanfs.volume.records import Records
from oceanfs.voting.version_run import InvalidRun


@dataclass(frozen=True, slots=True)
class Recovered:
    """The result of a recovery. `newest` is the newest version that the targets know of."""

    device: str
    version: int
    generation: int
    lost_blocks: int
    newest: int
    shared: tuple[tuple[str, "Recovered"], ...] = ()
    """The same for each shared directory, with its path."""
    left_out: tuple[str, ...] = ()
    """A sentence for each shared directory whose own archive could not be read."""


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
    name = device_name(name)
    if state.key_file.exists() and not state.draft_store.exists():
        raise OceanError(f"{state.path} has a device's key; choose an empty directory with --state.")
    try:
        by_name = dict(_target(text, environment) for text in targets)
        recovery = _Recovery(by_name, recovery_keys_in(saved_key), gauge or ProgressGauge(), force)
        # Only between two steps is the store in a state to keep.
        return trio.run(recovery.run, state, settings, name, restrict_keyboard_interrupt_to_checkpoints=True)
    except BaseExceptionGroup as group:  # before Python 3.11.4, `except*` would wrap what is raised here again
        if group.subgroup(KeyboardInterrupt) is None:
            raise
        raise KeyboardInterrupt from None


def _target(text: str, environment: Mapping[str, str]) -> tuple[str, StorageTarget]:
    if text.startswith(SCHEME):
        return (url := bucket_url(text)), BucketTarget(url, BucketAccess.given_in(environment))
    return (path := os.path.realpath(text)), DirectoryTarget(Path(path))


@dataclass(slots=True)
class _Draft:
    """One folder that has been read into its draft store, and has not been taken over yet."""

    state: StateDirectory
    enrolment: Enrolment
    restorer: Restorer
    ledger: Ledger
    key: Identity
    lost_blocks: int
    newest: int
    left_out: list[NestedFolder] = field(default_factory=list)
    """These are unshared, so that the directory can be used. A device that returns with one brings its content back."""

    def take_over(self, name: str) -> Recovered:
        identity, ledger, version = self.enrolment.identity, self.ledger, self.ledger.tip.number
        ledger.install(take_over(identity, self.key, ledger, name))
        secret = Keyring(identity, self.enrolment.store, ledger).secret
        ledger.add_updates(repeats_of(identity, secret, ledger.tip, self.restorer.pending_work))
        motions = Motions(identity, self.enrolment.store, ledger)
        for record in (each for each in self.left_out if not each.ended):
            motions.move(Nesting(replace(record, ended=True)))
        return Recovered(ledger.roster[identity.id].name, version, ledger.tip.generation, self.lost_blocks, self.newest)

    def open_tree(self) -> Tree:
        roster, grant = self.ledger.roster, self.ledger.roster.recovery_key(self.key.id)
        assert grant is not None
        secret = VolumeSecret.unwrapped(grant.wrapped_secret, self.key, self.ledger.tip.volume, roster.earlier_secrets)
        return Tree.opened(NodeStore(KeyedStore(self.enrolment.store, secret)), self.ledger.tip.version.body.root)


class _Recovery:
    """Reads a folder and those nested in it. No draft becomes a store until all are read, and the top one is last."""

    def __init__(
        self, targets: dict[str, StorageTarget], keys: list[tuple[Aguid, Identity]], gauge: ProgressGauge, force: bool
    ) -> None:
        self._targets, self._keys, self._gauge, self._force = targets, keys, gauge, force
        self._drafts, self._left_out = ExitStack(), list[str]()

    async def run(self, state: StateDirectory, settings: SettingsFile, name: str) -> Recovered:
        self._gauge.begin("Asking the targets")
        volumes = dict.fromkeys(volume for volume, _ in self._keys)
        surveys = {volume: await find_heads(self._targets, volume) for volume in volumes}
        archived = [volume for volume, (found, _) in surveys.items() if found]
        if len(archived) > 1:
            raise OceanError("Those keys are of several volumes that are archived there; give a file with only one.")
        if not archived:
            causes = ", ".join(next(iter(surveys.values()))[1])
            raise OceanError(f"Found no archive of that key's volume ({causes}); check the key and the targets.")
        self._keys = [(volume, key) for volume, key in self._keys if volume == archived[0]]
        with self._drafts:
            try:
                top = await self._read(state, settings, surveys[archived[0]][0], None)
            except IncompleteArchive as cause:
                advice = "" if self._force else ", or --force to take an older version or damaged files"
                raise OceanError(f"Nothing was recovered: {cause}; add targets{advice}.") from None
            nested = await self._read_nested(top, "")
            done = top.take_over(name)
            shared = tuple((path, draft.take_over(done.device)) for path, draft in nested)
        return replace(done, shared=tuple(each for each in shared if each[0]), left_out=tuple(self._left_out))

    async def _read_nested(self, parent: _Draft, prefix: str) -> list[tuple[str, _Draft]]:
        """Returns the drafts at any depth, each with its path. That is empty for one that is unshared or deleted."""
        drafts, identity = list[tuple[str, _Draft]](), parent.enrolment.identity
        for record in parent.ledger.roster.nested:
            state, (path, has_copy) = parent.state.nested(record.volume), _place_of(parent, record)
            path = path and prefix + path
            if state.has_volume and load_identity(state.key_file).id == identity.id:
                shutil.rmtree(state.path)  # A crash came between this one's last step and the top folder's.
            self._gauge.begin("Asking the targets")
            found, causes = await find_heads(self._targets, record.volume)
            try:
                if not found:
                    raise IncompleteArchive(", ".join(causes))
                draft = await self._read(state, SettingsFile(state.settings_file), found, identity)
            except (IncompleteArchive, _UnknownKey) as cause:
                self._leave_out(path, cause, has_copy=has_copy, was_archived=bool(found))
                parent.left_out.append(record)
            else:
                drafts += [(path, draft), *await self._read_nested(draft, f"{path or state.path.name}/")]
        return drafts

    def _leave_out(self, path: str, cause: OceanError, *, has_copy: bool, was_archived: bool) -> None:
        why = "its archive does not know that recovery key" if isinstance(cause, _UnknownKey) else str(cause)
        if not path:
            return
        if (was_archived or not has_copy) and not self._force:
            raise OceanError(
                f"Nothing was recovered, because the shared directory {path!r} cannot be ({why}); add targets, or "
                "--force to take as much as there is."
            ) from None
        left = "lacks whatever was done in it since it was shared" if has_copy else "is empty"
        self._left_out.append(
            f"The shared directory {path!r} could not be read ({why}). It is now unshared, and {left}."
        )

    async def _read(
        self, state: StateDirectory, settings: SettingsFile, found: list[FoundArchive], identity: Identity | None
    ) -> _Draft:
        attempts = [(each, False) for each in found]
        attempts += [(each, True) for each in sorted(found, key=lambda each: bool(each.shortfall(each.head.history)))]
        if not self._force:  # another archiver's copy of the newest version is as good
            attempts = [(each, False) for each in found if each.head.vguid == found[0].head.vguid]
        causes = []
        for each, accepts_damage in attempts:
            try:
                with ExitStack() as attempt:
                    enrolment = attempt.enter_context(enrolling(state, settings, each.head.id.hex(), identity))
                    enrolment.keep_key = False
                    restorer = Restorer(
                        each, enrolment.store, self._key_for, self._gauge, accepts_damage=accepts_damage
                    )
                    attempt.enter_context(_resuming(enrolment, restorer))
                    ledger, lost = await restorer.run()
                    self._drafts.enter_context(attempt.pop_all())
                return _Draft(state, enrolment, restorer, ledger, self._key_for(ledger), lost, found[0].head.version)
            except NewerFormat:
                raise
            except IncompleteArchive as cause:
                causes.append(str(cause))
            except (Malformed, InvalidRun, UnreadablePack):
                causes.append(f"what is archived as version {each.head.version} is not this volume's history")
        raise IncompleteArchive(causes[0])

    def _key_for(self, ledger: Ledger) -> Identity:
        for _, key in self._keys:
            if ledger.roster.recovery_key(key.id) is not None:
                return key
        raise _UnknownKey(
            "The archive does not know that recovery key, because it was voided or was exported after the last "
            "version was archived; use another key."
        )


class _UnknownKey(OceanError):
    """None of the given keys opens an archived version."""


@contextmanager
def _resuming(enrolment: Enrolment, restorer: Restorer) -> Iterator[None]:
    """Goes on from where an interrupted attempt had come, and notes where this one has if it is interrupted too."""
    if enrolment.resumed is not None:
        restorer.resume(decode(Bookmark, enrolment.resumed))
    try:
        yield
    except* KeyboardInterrupt:
        enrolment.bookmark = encode(restorer.bookmark)
        raise


def _place_of(parent: _Draft, record: NestedFolder) -> tuple[str, bool]:
    """Returns a shared directory's path, unless it is deleted or unshared, and whether the parent has a copy."""
    try:
        records = Records(tree := parent.open_tree())
        is_back = record.ended and find_mark(tree, record.volume) is not None
        if is_back or (directory := records.resolve(Ino(record.directory))) not in records:
            return "", False
        return os.fsdecode(records.path_of(directory)), not emptying_of(tree, record.volume)
    except MissingBlock:  # with damage accepted
        return parent.state.nested(record.volume).path.name, False
