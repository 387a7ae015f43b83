"""Keys and devices share one space of 256 bits, in which distance is exclusive or."""

from collections.abc import Iterable
from typing import Annotated, NewType

from blake3 import blake3

from oceanfs.keys.identity import DeviceId

Key = NewType("Key", Annotated[bytes, 32])

MAX_COPIES = 32


def replica_keys(first: Key, copies: int) -> list[Key]:
    """Returns a key for each copy. Fewer are a prefix of more, so peers that differ on the number still meet."""
    return [first, *(Key(blake3(first + bytes([number])).digest()) for number in range(2, copies + 1))]


def nearest(key: bytes, devices: Iterable[DeviceId], count: int) -> list[DeviceId]:
    target, position = int.from_bytes(key), int.from_bytes
    return sorted(devices, key=lambda device: position(device) ^ target)[:count]


def owners(rankings: Iterable[Iterable[DeviceId]]) -> list[DeviceId]:
    """Picks for each replica the nearest peer that has no earlier one: two copies on one peer are worth one."""
    chosen: list[DeviceId] = []
    for ranking in rankings:
        chosen += [device for device in ranking if device not in chosen][:1]
    return chosen


def random_key(seed: bytes, number: int) -> Key:
    """Returns a key that looks random but is not, for where peers need only differ from each other."""
    return Key(blake3(seed + number.to_bytes(8)).digest())
