"""A greeting says in a few bytes each which hints a device has, so that a reconnection need not repeat them."""

from itertools import chain, islice

from blake3 import blake3

from oceanfs.keys.identity import DeviceId
from oceanfs.net.address import Address
from oceanfs.parts import Replication

FINGERPRINT_BYTES, MAX_FINGERPRINTS = 5, 512


def fingerprint(fact: bytes) -> bytes:
    return blake3(fact).digest(FINGERPRINT_BYTES)


def address_fact(device: DeviceId, addresses: tuple[Address, ...]) -> bytes:
    return device + "".join(map(str, addresses[:1])).encode(errors="replace")


def fingerprints_of(parts: Replication) -> bytes:
    facts = chain(
        (each.id for each in parts.heartbeats.beats.latest.values()),
        (each.id for each in parts.peers.atlas.links.values()),
        (address_fact(member.id, parts.addresses.of(member.id)) for member in parts.ledger.roster.members),
    )
    return b"".join(map(fingerprint, islice(facts, MAX_FINGERPRINTS)))


def fingerprints_in(known: bytes) -> set[bytes]:
    return {known[start : start + FINGERPRINT_BYTES] for start in range(0, len(known), FINGERPRINT_BYTES)}
