"""Seeded inputs for decoders: values made from a record's own annotations, then spoiled in value or in bytes."""

import dataclasses
import enum
import json
import math
import random
import types
import typing
from collections.abc import Callable
from typing import Any

import msgpack

from oceanfs.history.units import WeightUnits
from oceanfs.keys.signed import Signed

_NUMBERS = 0, 1, 2, 255, 65535, 65536, 1 << 32, (1 << 63) - 1, 1 << 63, (1 << 64) - 1, -1, -(1 << 63)
_STRAYS = *_NUMBERS, None, True, 1.0, math.nan, math.inf, b"", bytes(32), "", "\0", "é" * 300, [], {}, [[]], {"": 1}
_SPLICES = b"\xc1", b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\xd6\xff\0\0\0\0", b"\x81\x90", b"\xa1\xff"
_NEST = "\1nest"
"""Stands for nesting deeper than an encoder would write."""


class Mutants(random.Random):
    def plain(self, shape: Any, *, as_json: bool = False) -> Any:
        """Usually what the shape's encoder might have made."""
        origin, arguments = typing.get_origin(shape), typing.get_args(shape)

        def inner(shape: Any) -> Any:
            return self.plain(shape, as_json=as_json)

        if isinstance(shape, typing.NewType):
            return inner(shape.__supertype__)
        if origin is typing.Annotated:
            return self.randbytes(arguments[1])
        if origin is typing.Literal:
            return self.choice(arguments)
        if origin in (types.UnionType, typing.Union):
            chosen = self.choice(arguments)
            return inner(chosen) if types.NoneType in arguments else [chosen.TAG, inner(chosen)]
        if origin is tuple:
            return [inner(arguments[0]) for _ in range(self.choice((0, 1, 1, 1, 2)))]
        if origin is dict:
            return {inner(arguments[0]): inner(arguments[1]) for _ in range(self.randrange(3))}
        if origin is Signed:
            return _Inner([inner(arguments[0]), self.randbytes(64)])
        if shape is WeightUnits:
            return [sorted(self.sample(range(100), 2 * self.randrange(3)))]
        if dataclasses.is_dataclass(shape):
            hints = typing.get_type_hints(shape, include_extras=True)
            fields = {field.name: inner(hints[field.name]) for field in dataclasses.fields(shape)}
            return fields if as_json else list(fields.values())
        if issubclass(shape, enum.Enum):
            return self.choice(list(shape)).value
        simple = {int: self.randrange(300), float: 0.5, str: "ann", bool: self.random() < 0.5, types.NoneType: None}
        return self.randbytes(self.randrange(20)) if shape is bytes else simple[shape]

    def spoiled(self, plain: Any) -> Any:
        """With one part replaced, dropped or repeated."""
        if not (isinstance(plain, list | dict) and plain) or self.random() < 0.1:
            return self.choice((*_STRAYS, _NEST, _NEST))
        copy, at = type(plain)(plain), self.choice(list(plain) if isinstance(plain, dict) else range(len(plain)))
        if (dice := self.random()) < 0.05:
            del copy[at]
        elif dice < 0.1 and isinstance(copy, list):
            copy.append(copy[at])
        else:
            copy[at] = self.spoiled(copy[at])
        return copy

    def damaged(self, data: bytes) -> bytes:
        at, size = self.randrange(len(data) + 1), self.choice((0, 1, 1, 2, 8, len(data)))
        return data[:at] + self.choice((b"", self.randbytes(size % 64), data[at:], *_SPLICES)) + data[at + size :]

    def packed(self, plain: Any) -> bytes:
        """As msgpack. One in five is left whole."""
        return self._varied(plain, self._pack)

    def record(self, plain: Any) -> bytes:
        return self._varied(plain, lambda plain: b"\1" + self._pack(plain))

    def line(self, plain: Any) -> bytes:
        def dump(plain: Any) -> bytes:
            text, depth = json.dumps(plain, default=lambda _: 10**400), self._depth()
            return text.replace(json.dumps(_NEST), "[" * depth + "]" * depth).encode()

        return self._varied(plain, dump)

    def _varied(self, plain: Any, write: Callable[[Any], bytes]) -> bytes:
        dice = self.random()
        return self.damaged(write(plain)) if dice < 0.3 else write(self.spoiled(plain) if dice < 0.8 else plain)

    def _depth(self) -> int:
        """Around the limits of the parsers, and of Python's own stack."""
        return self.randrange(900, 1050)

    def _pack(self, plain: Any) -> bytes:
        if plain == _NEST:
            return b"\x91" * self._depth() + b"\x90"
        if isinstance(plain, _Inner) and plain:
            plain = [b"\1" + self._pack(plain[0]), *plain[1:]]
        if isinstance(plain, list):
            return msgpack.Packer().pack_array_header(len(plain)) + b"".join(map(self._pack, plain))
        if isinstance(plain, dict):
            pairs = (self._pack(key) + self._pack(value) for key, value in plain.items())
            return msgpack.Packer().pack_map_header(len(plain)) + b"".join(pairs)
        return msgpack.packb(plain)


class _Inner(list):
    """A signed record: its first item is encoded apart."""
