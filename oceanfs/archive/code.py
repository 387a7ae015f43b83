"""The erasure code: systematic Reed-Solomon over a Cauchy matrix.

A body is cut into `need` columns of equal length. Fragments below `need` are the columns themselves, and the others are
parity. Each byte depends only on the bytes at the same offset, so any range can be decoded from that range of any
`need` fragments. A fragment does not depend on how many others there are, so a new target costs only its own.
"""

import functools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyeclib.ec_iface import ECDriver

MAX_FRAGMENTS = 32
STRIPE_BYTES = 64 << 10
"""One call of the library takes only this much of each column, since it holds the interpreter's lock."""


def column_bytes(size_bytes: int, need: int) -> int:
    return -(-size_bytes // need)


def encode(body: bytes, need: int, indexes: Collection[int]) -> dict[int, bytes | memoryview]:
    width = column_bytes(len(body), need)
    columns = [memoryview(body)[index * width : (index + 1) * width] for index in range(need)]
    columns = [each if len(each) == width else memoryview(bytes(each).ljust(width, b"\0")) for each in columns]
    parity: dict[int, list[memoryview]] = {index: [] for index in indexes if index >= need}
    for start in range(0, width if parity else 0, STRIPE_BYTES):
        stripe = [column[start : start + STRIPE_BYTES] for column in columns]
        coded = _driver(need, max(parity) + 1).encode(b"".join(stripe))
        for index, pieces in parity.items():
            pieces.append(memoryview(coded[index])[-len(stripe[0]) :])
    return {index: columns[index] if index < need else b"".join(parity[index]) for index in indexes}


def decode(fragments: Mapping[int, bytes | memoryview], need: int) -> list[bytes | memoryview]:
    """Returns a range of each column, given that range of `need` fragments."""
    chosen = sorted(fragments)[:need]
    if chosen[-1] < need:
        return [fragments[index] for index in chosen]
    count, width = chosen[-1] + 1, len(fragments[chosen[0]])
    headers = _headers(need, count)
    lost: dict[int, list[memoryview]] = {index: [] for index in range(need) if index not in fragments}
    for start in range(0, width, STRIPE_BYTES):
        padding = bytes(max(start + STRIPE_BYTES - width, 0))
        stripe = [b"".join((headers[each], fragments[each][start : start + STRIPE_BYTES], padding)) for each in chosen]
        plain = memoryview(_driver(need, count).decode(stripe))
        for index, pieces in lost.items():
            pieces.append(plain[index * STRIPE_BYTES : (index + 1) * STRIPE_BYTES - len(padding)])
    return [b"".join(lost[index]) if index in lost else fragments[index] for index in range(need)]


@functools.cache
def _driver(need: int, count: int) -> "ECDriver":
    from pyeclib.ec_iface import ECDriver

    return ECDriver(k=need, m=count - need, ec_type="isa_l_rs_cauchy")


@functools.cache
def _headers(need: int, count: int) -> list[bytes]:
    """Returns the library's headers. They are never stored, so its C code parses nothing from a target."""
    return [each[:-STRIPE_BYTES] for each in _driver(need, count).encode(bytes(need * STRIPE_BYTES))]
