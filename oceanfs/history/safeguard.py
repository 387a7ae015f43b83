"""The records by which a device keeps the past for a while, after what may have been a mistake or an attack."""

import enum
from dataclasses import dataclass

from oceanfs.history.policy import DAY_S, SECOND_NS
from oceanfs.keys.identity import DeviceId

REVIEW_NS = 7 * DAY_S * SECOND_NS
"""An admin has this long to undo what a device that is no admin has done to the past."""
MASS_CHANGE_NS = 30 * DAY_S * SECOND_NS


class Loss(enum.StrEnum):
    """What happened after a safeguarded version."""

    MASS_CHANGE = "mass_change"
    DELETED_SNAPSHOT = "deleted_snapshot"

    @property
    def kept_for_ns(self) -> int:
        return MASS_CHANGE_NS if self is Loss.MASS_CHANGE else REVIEW_NS


@dataclass(frozen=True, slots=True)
class Safeguard:
    """A version that is kept until a time, whatever the policy says and however short the disk runs."""

    number: int
    loss: Loss
    device: DeviceId
    """The device that made the change."""
    until_ns: int


@dataclass(frozen=True, slots=True)
class LateReplacement:
    """A version that was the newest here for longer than its successor's time says, as after days apart.

    It stays until `until_ns` whatever the policy says, but can be dropped or given up like any other.
    """

    number: int
    until_ns: int


@dataclass(frozen=True, slots=True)
class DeferredDrop:
    """A dropping of history by a device that is no admin. It takes effect here at `until_ns`, unless it is undone."""

    kept_from: int
    device: DeviceId | None
    """This is None while the version that dropped the history is in a gap."""
    until_ns: int


@dataclass(frozen=True, slots=True)
class Rulings:
    """What admins have decided about drops and safeguards. It is part of the roster."""

    confirmed_up_to: int = 0
    """Drops up to this version take effect, and the safeguards of the versions before it end."""
    undone_up_to: int = 0
    """Drops up to this version count only as far as `floor`."""
    floor: int = 0
