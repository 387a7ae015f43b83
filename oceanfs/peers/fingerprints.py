"""Makes the short hashes by which a greeting says which hints a device has, so that they are not sent again."""

from collections.abc import Iterable
from itertools import islice

from blake3 import blake3

FINGERPRINT_BYTES, MAX_FINGERPRINTS = 5, 512


def fingerprint(fact: bytes) -> bytes:
    return blake3(fact).digest(FINGERPRINT_BYTES)


def fingerprints_of(facts: Iterable[bytes]) -> bytes:
    return b"".join(map(fingerprint, islice(facts, MAX_FINGERPRINTS)))


def fingerprints_in(known: bytes) -> set[bytes]:
    return {known[start : start + FINGERPRINT_BYTES] for start in range(0, len(known), FINGERPRINT_BYTES)}
