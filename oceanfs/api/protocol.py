"""The control protocol: typed requests and their replies, as lines of JSON on a Unix socket in the state directory.

A connection carries one call: a request, any number of items, and then a result or an error. Raw bytes follow an item
whose line has `size_bytes`. A client sends raw bytes only once an item has asked for them, each piece after its length.

A connection that begins with `SESSION_LINE` instead carries any number of calls that have no items, one after another.
That makes each several times cheaper, but hanging up does not cancel one.
"""

import dataclasses
import functools
import json
import math
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar, cast, dataclass_transform, get_args

from oceanfs.encoding.shapes import Malformed, build

Result = TypeVar("Result")
Item = TypeVar("Item")

CONTROL_FORMAT = 2
SOCKET_NAME = "control.sock"
MAX_REQUEST_BYTES = 1 << 20
LENGTH_BYTES = 4
MAX_PIECE_BYTES = 1 << 20
SESSION_LINE = b"session\n"


@dataclass_transform(frozen_default=True)
class Request(Generic[Result]):
    """A call to the daemon. Each subclass becomes a frozen dataclass, whose fields are the call's arguments.

    A path in a request or a result is from the volume's root, unless it is said to be on this machine. Bytes that are
    not UTF-8 appear as `os.fsdecode` gives them. The field names of a result are the keys of `--json`.
    """

    FORMAT: ClassVar[int] = CONTROL_FORMAT
    WIRE_NAME: ClassVar[str]
    _REPLY_TYPES: ClassVar[tuple[Any, ...]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if vars(cls)["__parameters__"]:  # a generic base, which is no request itself
            return
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls.WIRE_NAME = "".join(f"_{each.lower()}" if each.isupper() else each for each in cls.__name__)[1:]
        cls._REPLY_TYPES = get_args(vars(cls)["__orig_bases__"][0])

    def to_line(self) -> bytes:
        return to_line(format=self.FORMAT, call=self.WIRE_NAME, arguments=self)

    @classmethod
    def from_arguments(cls, given: object) -> Self:
        """Builds the request from its JSON, and refuses arguments that no handler could use."""
        names = _field_names(cls)  # type: ignore[arg-type]
        if not isinstance(given, dict) or given.keys() != set(names):
            raise Malformed(f"This call takes the arguments {', '.join(names)}.")
        _check_usable("a request", request := build(cls, given))
        return request

    def read_result(self, plain: object) -> Result:
        return cast(Result, build(self._REPLY_TYPES[0], plain))


class StreamingRequest(Request[Result], Generic[Result, Item]):
    """A call in which the daemon sends items before the result."""

    def read_item(self, plain: object) -> Item:
        return cast(Item, build(self._REPLY_TYPES[1], plain))


def to_json(value: object, indent: int | None = None) -> str:
    return json.dumps(value, default=_fields_of, indent=indent)


def to_line(**fields: object) -> bytes:
    return _ENCODER.encode({"format": CONTROL_FORMAT, **fields}).encode() + b"\n"


def from_line(line: bytes | bytearray, expected_format: int = CONTROL_FORMAT) -> dict[str, Any]:
    try:
        message = json.loads(line)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise Malformed("A control message is not a JSON object.")
    if message.get("format") != expected_format:
        raise Malformed(
            f"A control message has format {message.get('format')!r} and this OceanFS speaks {expected_format}; "
            "restart the daemon, with `oceanfs-ctl stop` first, so that both are the same release."
        )
    return message


@contextmanager
def socket_address(state: Path, name: str = SOCKET_NAME) -> Iterator[str]:
    """Gives a short address for the socket, by a descriptor of its directory, since a path may have only 107 bytes."""
    directory = os.open(state, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{directory}/{name}"
    finally:
        os.close(directory)


def peer_credentials(connection: Any) -> list[int]:
    """Returns the pid, uid and gid of the process at the other end of a Unix socket."""
    return list(memoryview(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)).cast("I"))


@functools.cache
def _field_names(record_type: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(record_type))


def _fields_of(record: Any) -> dict[str, object]:
    """Unlike `dataclasses.asdict`, this copies nothing."""
    return {name: getattr(record, name) for name in _field_names(record.__class__)}


_ENCODER = json.JSONEncoder(default=_fields_of)


def _check_usable(name: str, value: object) -> None:
    """Refuses what JSON can carry and a handler cannot use: NaN, and text that no file's name can hold."""
    if isinstance(value, tuple):
        for each in value:
            _check_usable(name, each)
    elif isinstance(value, (str, float)):
        if not _is_usable(value):
            raise Malformed(f"{value!r} cannot be used as {name}; give another value.")
    elif value is not None and not isinstance(value, (int, dict)):
        for field, each in _fields_of(value).items():
            _check_usable(field, each)


def _is_usable(value: str | float) -> bool:
    try:
        return b"\0" not in os.fsencode(value) if isinstance(value, str) else not math.isnan(value)
    except UnicodeEncodeError:
        return False
