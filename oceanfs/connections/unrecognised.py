"""What a device tells a caller that it does not know, so that one who is a member after all can prove it.

A guest knows the owner's keys and names, from which the parent's AGUID follows. So a volume with nested folders says
how far its history goes only under a key from version 0's VGUID, which nobody but a member has.
"""

import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import derive
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import DivergentHistory, Unrecognised

_NONCE_BYTES = 12
_PADDED_BYTES = 3072
"""This holds the most landmarks that there can be, since their number would give the history's length away."""


def unrecognised(ledger: Ledger, landmarks: DivergentHistory) -> Unrecognised:
    message = Unrecognised(ledger.tip.number, landmarks)
    if not ledger.roster.nested:
        return message
    body, nonce = encode(message), os.urandom(_NONCE_BYTES)
    padded = (len(body).to_bytes(2) + body).ljust(_PADDED_BYTES, b"\0")
    return Unrecognised(0, sealed=nonce + _cipher(ledger).encrypt(nonce, padded, None))


def unsealed(ledger: Ledger, message: Unrecognised) -> Unrecognised:
    if not (sealed := message.sealed):
        return message
    try:
        padded = _cipher(ledger).decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], None)
    except (InvalidTag, ValueError):
        raise Malformed("A member's greeting is not for this volume.") from None
    return decode(Unrecognised, padded[2 : 2 + int.from_bytes(padded[:2])])


def _cipher(ledger: Ledger) -> AESGCM:
    return AESGCM(derive(ledger.chain.version(0).id, "greeting key"))
