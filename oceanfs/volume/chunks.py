"""Cuts a file's bytes into chunks and seals them. That touches no store, so a long write has it done in a thread."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from pyfastcdc import FastCDC

from oceanfs.blocks.sealing import Sealed, seal
from oceanfs.keys.secret import VolumeSecret

MIN_CHUNK_BYTES = 16 << 10
MAX_CHUNK_BYTES = 256 << 10

_sealer = ThreadPoolExecutor(1, "sealer")


class SealedChunk(NamedTuple):
    """One chunk as a block."""

    size_bytes: int
    block: Sealed


@functools.cache
def chunker(seed: int) -> FastCDC:
    """Returns a chunker whose chunks average about 64 KiB, since FastCDC skips its minimum before it seeks a cut."""
    return FastCDC(48 << 10, min_size=MIN_CHUNK_BYTES, max_size=MAX_CHUNK_BYTES, seed=seed)


def sealed_chunks(secret: VolumeSecret, data: bytes, *, keep_tail: bool) -> list[SealedChunk]:
    """With `keep_tail` this leaves out the last chunk, which ends at no real cut."""
    chunks = list(chunker(secret.chunking_seed).cut_buf(data))
    cut = chunks[:-1] if keep_tail else chunks
    return [SealedChunk(chunk.length, seal(secret.block_secret, chunk.data)) for chunk in cut]


class SealingAhead:
    """Seals a copy of a run's first bytes in a thread, while the run grows. The result is only ever a shortcut."""

    def __init__(self, secret: VolumeSecret, start: int, data: bytes) -> None:
        self.start, self.size_bytes = start, len(data)
        self._secret, self._data = secret, data
        self._work = functools.partial(sealed_chunks, secret, data, keep_tail=True)
        self._result = _sealer.submit(self._work)

    def chunks_of(self, secret: VolumeSecret, run: bytearray) -> list[SealedChunk]:
        """Returns the run's first chunks, or none if its bytes or the volume's secret have changed since the copy."""
        has_begun = not self._result.cancel()
        if secret is not self._secret or not run.startswith(self._data):
            return []
        return self._result.result() if has_begun else self._work()
