"""A relay's address, which is all that a volume needs to use that relay."""

import base64
import re
from dataclasses import dataclass, field
from typing import Annotated, NewType, Self

from blake3 import blake3

from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import DeviceId

SCHEME = "oceanfs-relay://"
_HOST = r"[A-Za-z0-9._:%-]{1,253}"
_KEY_BYTES, _CHECK_BYTES = 32, 2

RelaySecret = NewType("RelaySecret", Annotated[bytes, 16])


@dataclass(frozen=True, slots=True)
class RelayAddress:
    """Where a relay is, the key that proves it, and the secret that it asks for. Only `spelled` shows the secret."""

    host: str
    port: int
    key: DeviceId = field(repr=False)
    secret: RelaySecret = field(repr=False)

    def __post_init__(self) -> None:
        if not re.fullmatch(_HOST, self.host) or self.host in ("0.0.0.0", "::") or not 0 < self.port <= 65535:
            raise Malformed("A relay's address needs a host that can be called, and a port from 1 to 65535.")

    @classmethod
    def parse(cls, text: str) -> Self:
        """No error repeats the text, since most of a secret may be in it."""
        found = re.fullmatch(rf"{SCHEME}(?:\[([^\]]*)\]|([^:/]*)):([0-9]{{1,9}})/(.*)", "".join(text.split()))
        if found is None:
            raise Malformed(
                f"That is not a relay's address; paste the one that `oceanfs-ctl relay` printed, which starts {SCHEME}."
            )
        try:
            keys = base64.b32decode(found[4].upper())[:-_CHECK_BYTES]
        except ValueError:
            keys = b""
        if len(keys) != _KEY_BYTES + 16 or _spell(keys) != found[4].lower():
            raise Malformed("This relay's address is mistyped or incomplete; copy the whole of it again.")
        host = found[1] or found[2] or ""
        return cls(host, int(found[3]), DeviceId(keys[:_KEY_BYTES]), RelaySecret(keys[_KEY_BYTES:]))

    def spelled(self) -> str:
        """The checksum leaves out the host and the port, so that a user can put in a name or a forwarded port."""
        return f"{SCHEME}{self}/{_spell(self.key + self.secret)}"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _spell(keys: bytes) -> str:
    return base64.b32encode(keys + blake3(keys).digest(_CHECK_BYTES)).decode().lower()
