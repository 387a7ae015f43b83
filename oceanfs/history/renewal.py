"""Lets a voter that was restored or cloned vote again."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

from oceanfs.history.roster import Aguid, Roster
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed


@dataclass(frozen=True, slots=True)
class Renewal:
    """A voter's request to vote again, with a fresh nonce.

    A version that carries it was made after the nonce, so no forgotten vote can be in a later election. Any other copy
    of the device must install that version to get there, and learns from it to vote no more.
    """

    DOMAIN: ClassVar[bytes] = b"renewal"

    volume: Aguid
    device: DeviceId
    nonce: Annotated[bytes, 16]

    @property
    def signer(self) -> DeviceId:
        return self.device


def is_from_member(renewal: Signed[Renewal], volume: Aguid, roster: Roster) -> bool:
    return renewal.body.volume == volume and renewal.body.device in roster and renewal.is_authentic()
