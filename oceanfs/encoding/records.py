"""A record on disk or on the wire: one format byte, then its fields as a msgpack array.

A class sets its own `FORMAT` to have earlier releases refuse it and ask for an upgrade. Lower numbers are still read.
"""

import dataclasses
import functools
from operator import attrgetter
from typing import Any, TypeVar

import msgpack

from oceanfs.encoding.shapes import Malformed, NewerFormat, added_defaults, build, without_defaults

T = TypeVar("T")

FORMAT = 1
_SMALL_BYTES = 1024


def check_format(what: str, found: int, known: int) -> None:
    if found > known:
        raise NewerFormat(f"This {what} has format {found} and this OceanFS reads up to {known}")
    if found < 1:
        raise Malformed(f"This {what} has no format number.")


def encode(record: object, format: int = FORMAT) -> bytes:
    packed: bytes = msgpack.packb(record, default=_flatten)
    return bytes([getattr(record, "FORMAT", format)]) + packed


def decode(shape: type[T], data: bytes) -> T:
    return build(shape, unpack(shape.__name__, data, getattr(shape, "FORMAT", FORMAT)))


def unpack(what: str, data: bytes | bytearray, known: int = FORMAT) -> Any:
    """Returns the plain values in `data`. msgpack bounds lengths by the input's size, and nesting by its stack."""
    check_format(what, data[0] if data else 0, known)
    try:
        if len(data) > _SMALL_BYTES:
            # Each nested list reserves the length that it claims. Skipping reserves nothing, and finds a false one.
            walker = msgpack.Unpacker(max_buffer_size=len(data))
            walker.feed(memoryview(data)[1:])
            walker.skip()
        return msgpack.unpackb(memoryview(data)[1:], use_list=False, max_ext_len=0)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise Malformed(f"This {what} cannot be decoded.") from error


def _flatten(record: Any) -> Any:
    return _flattener(type(record))(record)  # type: ignore[arg-type]


@functools.cache
def _flattener(shape: Any) -> Any:
    if hasattr(shape, "to_plain"):
        return shape.to_plain
    fields = _fields_getter(shape)
    return (lambda record: (shape.TAG, fields(record))) if hasattr(shape, "TAG") else fields


def _fields_getter(shape: Any) -> Any:
    names, defaults = [field.name for field in dataclasses.fields(shape)], added_defaults(shape)
    every: Any = attrgetter(*names) if len(names) > 1 else lambda record: tuple(getattr(record, name) for name in names)
    return (lambda record: without_defaults(every(record), defaults)) if defaults else every
