"""The store as a holder of the volume's key uses it: plain bytes in, references out."""

from collections.abc import Iterable, Sequence

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.names import Ref, name_in
from oceanfs.blocks.sealing import Sealed, seal, unseal
from oceanfs.blocks.store import Store
from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.secret import VolumeSecret

CACHE_BYTES = 16 << 20
_ENTRY_OVERHEAD_BYTES = 300


class KeyedStore:
    """Seals blocks into a store, and unseals them from it through a cache."""

    def __init__(self, store: Store, secret: VolumeSecret) -> None:
        self.store, self.secret = store, secret
        self._cache: Cache[Ref, bytes] = Cache(CACHE_BYTES, is_spare=True)

    def write(self, plain: bytes | memoryview, children: Sequence[bytes] = ()) -> Ref:
        sealed = seal(self.secret.block_secret, plain, children)
        self.store.add_block(name_in(sealed.ref), sealed.stored, made_here=True)
        return sealed.ref

    def add_all(self, blocks: Iterable[Sealed]) -> None:
        """Stores blocks that are sealed already, in one write."""
        self.store.add_blocks({name_in(each.ref): each.stored for each in blocks})

    def read(self, ref: Ref) -> bytes:
        plain = self._cache.get(ref)
        if plain is None:
            plain = self._open(ref)
            self._cache.put(ref, plain, len(plain) + _ENTRY_OVERHEAD_BYTES)
        return plain

    def _open(self, ref: Ref) -> bytes:
        """A block was checked against its name when it was stored, and its tag shows any change to a byte since.

        So only a block that fails to open is hashed, which tells damage here from a block that was made wrongly.
        """
        try:
            return unseal(ref, self.store.read_unchecked(name_in(ref)))
        except Malformed:
            return unseal(ref, self.store.read_any_block(name_in(ref)))

    def forget(self) -> None:
        """Empties the caches, so that only what is on the disk can be read."""
        self._cache.clear()
        self.store.borrowed.clear()
