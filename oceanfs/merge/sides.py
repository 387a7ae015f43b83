"""The trees of one merge, and the tools that change its result."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from oceanfs.blocks.names import Bguid, MissingBlock
from oceanfs.merge.contents import Contents
from oceanfs.merge.origin import Origin
from oceanfs.merge.placement import Placement
from oceanfs.merge.succession import Succession
from oceanfs.volume.records import Records


@dataclass(frozen=True, slots=True)
class Sides:
    before: Records
    """What the update's writer saw."""
    theirs: Records
    """What it made of that."""
    earlier: Records
    """Our side, as the merge found it."""
    ours: Records
    """Our side, which the merge changes into the result."""
    origin: Origin
    lost: Container[Bguid]
    """Blocks that no device has any longer."""
    placement: Placement
    succession: Succession
    contents: Contents

    @contextmanager
    def unless_lost(self) -> Iterator[None]:
        """Leaves its body at a block that no device has. Any other absent block is to be fetched, and so raises."""
        try:
            yield
        except MissingBlock as missing:
            if missing.name not in self.lost:
                raise
