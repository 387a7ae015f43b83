"""Finds the past state that a WHEN names: a version, a time or a snapshot."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import takewhile

from oceanfs.blocks.names import Bguid, SealedRoot
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import ADDED, MAX_INTEGER
from oceanfs.history.chain import MissingVersion
from oceanfs.history.update import Update
from oceanfs.keys.signed import Digest, Signed
from oceanfs.ledger.ledger import Ledger, UpdateState
from oceanfs.runtime.remaining_work import yield_at_times
from oceanfs.volume.merge_log import state_with_side
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import PastState, find_snapshot
from oceanfs.volume.when import BadWhen, Moment, SnapshotName, VersionNumber, VguidPrefix, no_such_snapshot, parse_when


@dataclass(frozen=True, slots=True)
class _OwnState:
    update: Digest
    time_ns: int
    root: SealedRoot
    newest: int | None = field(default=None, metadata=ADDED)
    """The newest version that this device had then."""


def _newest_first(time_ns: int) -> bytes:
    return (MAX_INTEGER - min(max(time_ns, 0), MAX_INTEGER)).to_bytes(8)


class Timeline:
    """The states that this device can go back to: the kept versions, and those that it published itself."""

    def __init__(self, store: Store, ledger: Ledger, node_store: NodeStore) -> None:
        self._store, self._chain, self._node_store = store, ledger.chain, node_store
        self._ledger, self.retained = ledger, ledger.retained
        self._own_states = Table(store, "moment", _OwnState)
        self._recorded: list[Bguid] | None = None

    def row_for(self, update: Signed[Update]) -> RowChange:
        """Returns a row that records the state after this update, so that time spent offline has a history too."""
        made = update.body
        if self._recorded is not None:
            self._recorded.append(made.after.name)
        own = _OwnState(update.id, made.time_ns, made.after, self._chain.tip.number)
        return self._own_states.put(_newest_first(made.time_ns), own)

    def row_to_forget(self, update: Signed[Update]) -> RowChange:
        return self._own_states.delete(_newest_first(update.body.time_ns))

    def version(self, number: int) -> PastState:
        if number > self._chain.tip.number:
            raise BadWhen(f"There is no version {number} yet; the newest is {self._chain.tip.number}.")
        if not self.retained.is_kept(number):
            later = next(self.retained.numbers(number, self._chain.tip.number + 1))
            raise BadWhen(f"Version {number} was dropped; the next that is kept is {later}.")
        tree = Tree.opened(self._node_store, self.retained.root_of(self._chain.version(number)))
        return PastState(tree, self._chain.time_of(number, time.time_ns()), number)

    def own_roots(self, is_spared: Callable[[int], bool]) -> Iterator[Bguid]:
        """Yields the roots of this device's own states, and forgets each state whose version is not spared."""
        for key in self._own_states.keys_from():
            own = self._own_states[key]
            if (number := self._version_of(own)) is None or (is_spared(number) and not self._is_erased(own)):
                yield own.root.name
            else:
                self._store.write([self._own_states.delete(key)])

    def _is_erased(self, own: _OwnState) -> bool:
        """Whether a state may hold what a purge or a drop removed, as one made offline meanwhile does."""
        return own.newest is not None and own.newest < self.retained.erased_below

    async def forget_states(self, is_dropped: Callable[[int], bool]) -> None:
        for count, key in enumerate(self._own_states.keys_from()):
            if (own := self._own_states.get(key)) and (number := self._version_of(own)) and is_dropped(number):
                with self._store.space.collecting():
                    self._store.write([self._own_states.delete(key)])
            await yield_at_times(count)

    def last_refused_ns(self) -> int | None:
        """Returns the time of this device's latest state, if that state will never commit."""
        key = next(self._own_states.keys_from(), None)
        own = None if key is None else self._own_states[key]
        return own.time_ns if own and self._ledger.status_of(own.update) in (UpdateState.ABORTED, None) else None

    def last_uncommitted_ns(self, stop_ns: int) -> int | None:
        """Returns the time of this device's last change before `stop_ns`, unless that has committed."""
        own = next(self._own_states_before(stop_ns), None)
        return own.time_ns if own and own.update in self._ledger.pending else None

    def before_uncommitted(self, start_ns: int, stop_ns: int) -> PastState | None:
        """Returns the state from which this device made its first change in that time, unless that has committed."""
        first = deque(takewhile(lambda own: own.time_ns >= start_ns, self._own_states_before(stop_ns)), maxlen=1)
        if not first or (own := first[0]).update not in self._ledger.pending or self._is_erased(own):
            return None
        return PastState(Tree.opened(self._node_store, self._ledger.pending[own.update].body.before), start_ns, None)

    def _own_states_before(self, stop_ns: int) -> Iterator[_OwnState]:
        return map(self._own_states.__getitem__, self._own_states.keys_from(_newest_first(stop_ns - 1)))

    def _version_of(self, own: _OwnState) -> int | None:
        """Returns a state's version, or None while it may still commit. A refused one gets the newest at its time."""
        number = self._chain.number_with(own.update)
        if number is not None or self._ledger.status_of(own.update) is UpdateState.TENTATIVE:
            return number
        with suppress(MissingVersion):
            version = self._chain.last_at(own.time_ns, time.time_ns())
            return 0 if version is None else version.body.number
        return None

    @contextmanager
    def recording(self) -> Iterator[list[Bguid]]:
        """Gives a list that gains the root of each state published meanwhile."""
        self._recorded = []
        try:
            yield self._recorded
        finally:
            self._recorded = None

    def find(self, text: str, present: Records) -> PastState:
        match parse_when(text, time.time_ns()):
            case VersionNumber(number):
                return self.version(number)
            case VguidPrefix(digits):
                numbers = self._chain.numbers_named(digits)
                if not numbers and self._chain.gaps:
                    raise MissingVersion(self._chain.gaps[-1].high)
                if len(numbers) != 1:
                    raise BadWhen(f"{len(numbers)} versions start with {digits}; see `oceanfs-ctl log`.")
                return self.version(numbers[0])
            case Moment(time_ns):
                return self._at(time_ns, text)
            case SnapshotName(name):
                if (past := find_snapshot(present, name)) is not None:
                    return past
                if (side := state_with_side(present.draft.base, text)) is not None:
                    return PastState(side[0], side[1].time_ns, None)
                raise no_such_snapshot(text)

    def _at(self, time_ns: int, text: str) -> PastState:
        version = self._chain.last_at(time_ns, time.time_ns())
        key = next(self._own_states.keys_from(_newest_first(time_ns)), None)
        if key is not None:
            own = self._own_states[key]
            number, is_applied = self._version_of(own), self._chain.has_work(own.update)
            is_later = number is None or version is None or number + (not is_applied) > version.body.number
            if is_later and (number is None or (self.retained.is_kept_as_made(number) and not self._is_erased(own))):
                return PastState(Tree.opened(self._node_store, own.root), own.time_ns, None)
        if version is None:
            raise BadWhen(f"The volume did not exist at {text!r}; see `oceanfs-ctl log` for the times that it covers.")
        kept = self.retained.at_or_before(version.body.number)
        return self.version(version.body.number if kept is None else kept)
