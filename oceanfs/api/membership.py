"""The requests that change who is a member, with which role, keys and weight."""

from oceanfs.api.protocol import Request

MAX_KEY_FILE_BYTES = 64 << 10


class Invite(Request[str]):
    """Makes a token that lets one device join."""

    role: str = "writer"
    voter: bool | None = None
    address: str | None = None
    dial: str | None = None
    expires_s: float = 3600


class SetMember(Request[bool]):
    """Changes a member's role, or whether it votes. The result says whether that changed anything."""

    device: str
    role: str | None = None
    voter: bool | None = None


class Revoke(Request[None]):
    """Shuts a device out, and optionally voids the recovery keys that were exported on it."""

    device: str
    with_keys: bool = False


class Retire(Request[str]):
    """Unmounts and leaves the volume. The result names a device that holds this one's work."""

    timeout_s: float


class GiveWeight(Request[bool]):
    """Gives away a share of the volume's weight, up to 1. The result says whether a version has recorded that yet."""

    device: str
    share: float
    unmet: bool = False


class LendWeight(Request[bool]):
    """Lends all of this device's weight. The result says whether a version has recorded that yet."""

    device: str
    unmet: bool = False


class LendAbsentWeight(Request[None]):
    """Calls a proxy election, which lends an absent voter's weight to `device`."""

    device: str
    absent: str
    unmet: bool = False


class RecallWeight(Request[bool]):
    """Takes back the weight that this device has lent. The result says whether there was any."""


class ResumeVoting(Request[bool]):
    """Lets a copied device that has forgotten nothing vote again. The result says whether it was abstaining."""


class ExportKey(Request[bool]):
    """Writes a recovery key to an absolute path of this machine. The result is whether that is on the device's disk."""

    file: str


class Recover(Request[int]):
    """Takes the volume over, given the content of a recovery key's file. The result is the new generation."""

    key_hex: str | None
    """With None, an admin takes over by its own key."""
    force: bool = False


class ListRecoveryRisks(Request[tuple[str, ...]]):
    """Makes the checks that `Recover` makes, and says what it would put at risk. It changes nothing."""

    key_hex: str | None
    """With None, an admin takes over by its own key."""
    force: bool = False
