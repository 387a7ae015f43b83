"""The control protocol: one line of JSON each way, over a Unix socket in the state directory."""

import dataclasses
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from oceanfs.encoding.shapes import Malformed

CONTROL_FORMAT = 1
SOCKET_NAME = "control.sock"
MAX_REQUEST_BYTES = 1 << 20


def to_json(value: object, indent: int | None = None) -> str:
    return json.dumps(value, default=dataclasses.asdict, indent=indent)


def to_line(**fields: object) -> bytes:
    return to_json({"format": CONTROL_FORMAT, **fields}).encode() + b"\n"


def from_line(line: bytes) -> dict[str, Any]:
    try:
        message = json.loads(line)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise Malformed("A control message is not a JSON object.")
    if message.get("format") != CONTROL_FORMAT:
        raise Malformed(
            f"A control message has format {message.get('format')!r} and this OceanFS speaks {CONTROL_FORMAT}; "
            "restart the daemon so that both are the same release."
        )
    return message


@contextmanager
def socket_address(state: Path) -> Iterator[str]:
    """A socket's path may have only 107 bytes, so it is reached through a descriptor of its directory."""
    directory = os.open(state, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{directory}/{SOCKET_NAME}"
    finally:
        os.close(directory)
