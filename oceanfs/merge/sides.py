"""The state that all the steps of one merge share."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from oceanfs.blocks.names import Bguid, MissingBlock
from oceanfs.merge.contents import ContentMerger
from oceanfs.merge.inode_mapping import InodeMapping
from oceanfs.merge.origin import Origin
from oceanfs.merge.placement import NamePlacer
from oceanfs.volume.records import Records


@dataclass(frozen=True, slots=True)
class Sides:
    """The four trees of one merge, and the tools that change its result."""

    before: Records
    """What the update's writer saw."""
    theirs: Records
    """What the writer made of that: the update's `after`."""
    earlier: Records
    """Our side, as the merge found it."""
    ours: Records
    """Our side, which the merge changes into the result."""
    origin: Origin
    lost: Container[Bguid]
    """The blocks that no device has any longer."""
    placement: NamePlacer
    mapping: InodeMapping
    contents: ContentMerger

    @contextmanager
    def unless_lost(self) -> Iterator[None]:
        """Abandons its body at a block that no device has. Any other absent block raises, so that it is fetched."""
        try:
            yield
        except MissingBlock as missing:
            if missing.name not in self.lost:
                raise
