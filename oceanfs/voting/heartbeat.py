"""A voter's signed word on how far history has got. A majority of them proves freshness, whoever relayed them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, ClassVar, NewType

from oceanfs.history.roster import Aguid
from oceanfs.history.version import Tip
from oceanfs.keys.identity import DeviceId

Nonce = NewType("Nonce", Annotated[bytes, 16])


@dataclass(frozen=True, slots=True)
class Heartbeat:
    DOMAIN: ClassVar[bytes] = b"heartbeat"

    volume: Aguid
    voter: DeviceId
    nonce: Nonce
    """The asker's."""
    newest: int
    """The voter's tip, or one more if it has ratified something since."""

    @property
    def signer(self) -> DeviceId:
        return self.voter


def newest_possible(heartbeats: Collection[Heartbeat], tip: Tip) -> int | None:
    """None until they are a majority, which includes a ratifier of whatever had committed before the question."""
    if not tip.roster.units_of(each.voter for each in heartbeats).is_majority:
        return None
    return max(each.newest for each in heartbeats)
