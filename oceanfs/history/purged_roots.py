"""The roots that purges have given to old versions on this device."""

from collections.abc import Callable, Iterable, Iterator

from oceanfs.blocks.names import Bguid, Ref, SealedRoot, name_in
from oceanfs.blocks.store import Store
from oceanfs.history.chain import Chain
from oceanfs.history.purge import KnownPurge, Purge, Substitutes, read_index
from oceanfs.history.version import VersionRecord
from oceanfs.keys.signed import Signed


class PurgedRoots:
    """Reads the purges' indexes, and says how far each purge has come here: unknown, waiting or done."""

    def __init__(self, store: Store, chain: Chain, known: Callable[[], tuple[KnownPurge, ...]]) -> None:
        self._store, self._chain, self._known = store, chain, known
        self._indexes: dict[Ref, Substitutes] = {}

    @property
    def unknown(self) -> list[Purge]:
        """The purges that have committed, and whose index and roots have not been fetched."""
        known = {each.purge for each in self._known()}
        return [each for each in self._chain.tip.roster.purges if each not in known]

    @property
    def waiting(self) -> list[KnownPurge]:
        return [each for each in self._known() if each.is_waiting]

    @property
    def done(self) -> list[Purge]:
        return [each.purge for each in self._known() if not each.is_waiting]

    @property
    def outstanding(self) -> list[Purge]:
        """The purges that have not taken effect here, for either reason."""
        return [*(each.purge for each in self.waiting), *self.unknown]

    @property
    def below(self) -> int:
        """The versions from this one on have their own roots here."""
        return max((each.below for each in self.done), default=0)

    def substitutes_of(self, purge: Purge) -> Substitutes:
        if purge.index not in self._indexes:
            self._indexes[purge.index] = read_index(self._store, purge.index)
        return self._indexes[purge.index]

    def root_of(self, version: Signed[VersionRecord]) -> SealedRoot:
        number = version.body.number
        for known in reversed(self._known()):
            if known.covers(number) and (root := self.substitutes_of(known.purge).get(number)) is not None:
                return root
        return version.body.root

    def needed(self, kept: Callable[[int, int], Iterable[int]]) -> Iterator[Bguid]:
        """Yields each index, and the roots that wait to take the place of the own roots of the versions `kept`."""
        yield from (name_in(each.purge.index) for each in self._known())
        for known in self.waiting:
            roots = map(self.substitutes_of(known.purge).get, kept(0, known.original_below))
            yield from (root.name for root in roots if root is not None and self._store.has(root.name))
