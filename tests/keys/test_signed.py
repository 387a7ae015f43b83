from dataclasses import dataclass
from typing import ClassVar

import msgpack
import pytest

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed, sign

ALICE, BOB = Identity(b"a" * 32), Identity(b"b" * 32)


@dataclass(frozen=True)
class Note:
    DOMAIN: ClassVar[bytes] = b"note"

    signer: DeviceId
    text: str


@dataclass(frozen=True)
class Order(Note):
    DOMAIN: ClassVar[bytes] = b"order"


NOTE = sign(ALICE, Note(ALICE.id, "hello"))


def is_accepted(data):
    try:
        return decode(Signed[Note], data).is_authentic()
    except Malformed:
        return False


def test_a_signed_record_is_still_authentic_after_travelling():
    received = decode(Signed[Note], encode(NOTE))
    assert received.is_authentic()
    assert (received.id, received.body) == (NOTE.id, NOTE.body)


def test_a_change_to_any_byte_is_detected():
    data = encode(NOTE)
    assert not any(is_accepted(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]) for at in range(len(data)))


def test_nobody_can_sign_in_the_name_of_another():
    assert not sign(BOB, Note(ALICE.id, "hello")).is_authentic()


def test_a_signature_fits_no_other_kind_of_record():
    assert not decode(Signed[Order], encode(NOTE)).is_authentic()


def test_the_signed_bytes_are_passed_on_as_they_came():
    by_name = b"\1" + msgpack.packb({"signer": ALICE.id, "text": "hello"})
    data = encode((by_name, NOTE.signature))
    received = decode(Signed[Note], data)
    assert received.body == NOTE.body
    assert received.id != NOTE.id
    assert encode(received) == data


@pytest.mark.parametrize(
    "parts",
    [None, (), (NOTE.raw,), (NOTE.raw, b""), (NOTE.raw, NOTE.signature, b""), (b"", NOTE.signature), (1, 2)],
    ids=["none", "empty", "unsigned", "empty signature", "extra part", "empty body", "numbers"],
)
def test_a_misshapen_envelope_is_refused(parts):
    with pytest.raises(Malformed):
        decode(Signed[Note], encode(parts))


def test_a_signer_that_is_no_key_is_not_authentic():
    assert not sign(ALICE, Note(b"\xff" * 32, "hello")).is_authentic()
