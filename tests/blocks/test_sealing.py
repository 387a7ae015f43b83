import base64
from random import Random

import pytest
import zstandard
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from oceanfs.blocks.names import NAME_BYTES, SealedRoot, name_for, name_in
from oceanfs.blocks.sealing import BLOCK_FORMAT, MAX_PLAIN_BYTES, MAX_STORED_BYTES, children_of, seal, unseal
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.keys.secret import VolumeSecret

SECRET = b"s" * 32
CHILDREN = [b"a" * 32, b"b" * 32, b"a" * 32]


def sealed_as_compressed(payload):
    """What a writer that holds the key, but follows no rules, could make."""
    header, key = bytes([BLOCK_FORMAT, 1, 0, 0]), b"k" * 32
    stored = header + AESGCM(key).encrypt(bytes(12), payload, header)
    return name_for(stored) + key, stored


@pytest.mark.parametrize("size_bytes", [0, 1, 100, 16384, 16385, MAX_PLAIN_BYTES])
@pytest.mark.parametrize("fill", [bytes, lambda size: Random(1).randbytes(size)], ids=["zeros", "noise"])
def test_a_block_opens_to_what_was_sealed(fill, size_bytes):
    plain = fill(size_bytes)
    sealed = seal(SECRET, memoryview(plain), CHILDREN)
    assert name_in(sealed.ref) == name_for(sealed.stored)
    assert unseal(sealed.ref, sealed.stored) == plain


def test_equal_blocks_come_out_equal():
    assert seal(SECRET, b"same", CHILDREN) == seal(SECRET, memoryview(b"same"), CHILDREN)


def test_no_two_different_blocks_share_a_key():
    blocks = [
        seal(SECRET, b"one"),
        seal(SECRET, b"two"),
        seal(b"t" * 32, b"one"),
        seal(SECRET, b"one", CHILDREN[:1]),
        seal(SECRET, CHILDREN[0] + b"one"),
        seal(SECRET, bytes(5000)),
        seal(SECRET, zstandard.compress(bytes(5000), 1)),
    ]
    assert len({block.ref[NAME_BYTES:] for block in blocks}) == len(blocks)


def test_stored_bytes_show_neither_content_nor_key():
    sealed = seal(SECRET, b"private words")
    assert b"private" not in sealed.stored
    assert sealed.ref[NAME_BYTES:] not in sealed.stored


def test_text_shrinks_and_noise_grows_by_a_header_and_a_tag():
    assert len(seal(SECRET, b"a line of text\n" * 5000).stored) < 1000
    assert len(seal(SECRET, Random(1).randbytes(65536)).stored) == 65536 + 20


@pytest.mark.parametrize(
    "plain",
    [
        base64.b64encode(Random(1).randbytes(48_000)),
        Random(1).randbytes(499) * 131,
        Random(1).randbytes(40_000) + bytes(24_000),
    ],
    ids=["few values", "repeats", "noise in the middle"],
)
def test_the_samples_do_not_take_what_compresses_for_noise(plain):
    assert len(seal(bytes(32), plain).stored) < 0.8 * len(plain)


def test_children_are_traced_without_a_key():
    assert children_of(seal(SECRET, b"parent", CHILDREN).stored) == CHILDREN
    assert children_of(seal(SECRET, b"leaf").stored) == []


def test_a_block_cut_or_altered_at_any_byte_does_not_open():
    sealed = seal(SECRET, b"content", CHILDREN)
    stored = sealed.stored
    for at in range(len(stored)):
        for damaged in (stored[:at], stored[:at] + bytes([stored[at] ^ 1]) + stored[at + 1 :]):
            with pytest.raises(Malformed):
                unseal(sealed.ref, damaged)


def test_a_block_does_not_open_with_the_key_of_another():
    with pytest.raises(Malformed, match="does not open"):
        unseal(seal(SECRET, b"one").ref, seal(SECRET, b"two").stored)


def test_a_newer_block_format_is_refused_by_name():
    with pytest.raises(NewerFormat, match=f"block has format {BLOCK_FORMAT + 1}"):
        children_of(bytes([BLOCK_FORMAT + 1]) + seal(SECRET, b"content").stored[1:])


@pytest.mark.parametrize(
    "stored",
    [b"", b"\1\0\0\0", b"\1\2\0\0" + bytes(16), b"\1\0\xff\xff" + bytes(99), b"\1" + bytes(MAX_STORED_BYTES)],
    ids=["empty", "no tag", "unknown codec", "too many children", "too large"],
)
def test_an_impossible_block_is_refused_without_a_key(stored):
    with pytest.raises(Malformed, match="impossible"):
        children_of(stored)


def test_too_much_content_is_not_sealed():
    with pytest.raises(ValueError, match="at most"):
        seal(SECRET, bytes(MAX_PLAIN_BYTES + 1))


@pytest.mark.parametrize("states_size", [True, False])
def test_decompression_is_capped(states_size):
    bomb = zstandard.ZstdCompressor(write_content_size=states_size).compress(bytes(MAX_PLAIN_BYTES + 1))
    with pytest.raises(Malformed, match="larger than"):
        unseal(*sealed_as_compressed(bomb))


def test_a_frame_that_understates_its_size_is_refused():
    frame = bytearray(zstandard.compress(bytes(4 * MAX_PLAIN_BYTES)))
    at = frame.index((4 * MAX_PLAIN_BYTES).to_bytes(4, "little"))
    frame[at : at + 4] = (1000).to_bytes(4, "little")
    with pytest.raises(Malformed):
        unseal(*sealed_as_compressed(bytes(frame)))


def test_a_payload_that_is_not_zstd_is_refused():
    with pytest.raises(Malformed):
        unseal(*sealed_as_compressed(b"not a frame"))


def test_a_sealed_root_is_followed_by_anyone_and_opened_only_with_the_secret():
    secret, ref = VolumeSecret(SECRET), seal(SECRET, b"root").ref
    root = SealedRoot.of(ref, secret)
    assert root.name == name_in(ref)
    assert root.open(secret) == ref
    with pytest.raises(Malformed):
        root.open(VolumeSecret(b"t" * 32))
