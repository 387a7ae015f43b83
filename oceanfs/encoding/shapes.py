"""Builds typed records from plain values, checking every field against its annotation.

Plain values come from msgpack or JSON and may be hostile. A record is a list of its fields in order, or a mapping
by field name. An `int` is never negative, and `Annotated[bytes, 32]` is exactly 32 bytes. One of a union
of records is its class's `TAG`, then the record.

A released record gains a field at its end, as `name: int = field(default=0, metadata=ADDED)`. Such fields are left
out while they are at their defaults, so the record keeps its bytes, and its id, until it has something new to say.
A field, tag or choice that is unknown here raises `NewerFormat`. Only a class that sets `SKIPS_UNKNOWN_FIELDS`
reads on without the fields that it does not know; nothing that is stored or passed on may do so.
"""

import dataclasses
import enum
import functools
import operator
import types
import typing
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

from oceanfs.errors import OceanError

T = TypeVar("T")
Builder = Callable[[Any], Any]

MAX_INTEGER = (1 << 63) - 1
SignedInt = typing.Annotated[int, "signed"]
"""An integer that may be negative, such as a file's time before 1970."""
ADDED = types.MappingProxyType({"added": True})
_LISTS = (list, tuple)


class Malformed(OceanError):
    """Bytes or values that do not have the shape they should."""


class NewerFormat(Malformed):
    """Data that a later release may have written. It must be kept, and never treated as damaged or empty."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"{finding}; upgrade OceanFS.")


def added_defaults(shape: Any) -> tuple[Any, ...]:
    """Returns the defaults of the fields that a record has gained since its release."""
    fields = dataclasses.fields(shape)
    added = tuple(field for field in fields if field.metadata == ADDED)
    if added != fields[len(fields) - len(added) :] or any(field.default is dataclasses.MISSING for field in added):
        raise TypeError(f"The added fields of {shape.__name__} must come last, and have plain defaults.")
    return tuple(field.default for field in added)


def without_defaults(values: tuple[Any, ...], defaults: tuple[Any, ...]) -> tuple[Any, ...]:
    """Drops values from the end for as long as each equals its default."""
    for default in reversed(defaults):
        if values[-1] != default:
            break
        values = values[:-1]
    return values


def build(shape: type[T], plain: object) -> T:
    built: T = _builder(shape)(plain)  # type: ignore[arg-type]
    return built


@functools.cache
def _builder(shape: Any) -> Builder:
    origin, arguments = typing.get_origin(shape), typing.get_args(shape)
    if isinstance(shape, typing.NewType):
        return _builder(shape.__supertype__)
    if shape == SignedInt:
        return lambda plain: plain if type(plain) is int else _refuse("a whole number", plain)
    if origin is typing.Annotated:
        return _bytes_of(arguments[1])
    if origin is typing.Literal:
        return lambda plain: plain if plain in arguments else _refuse(f"one of {', '.join(arguments)}", plain)
    if origin in (types.UnionType, typing.Union) and types.NoneType not in arguments:
        return _tagged({argument.TAG: _record(argument) for argument in arguments})
    if origin in (types.UnionType, typing.Union):
        (present,) = (_builder(argument) for argument in arguments if argument is not types.NoneType)
        return lambda plain: None if plain is None else present(plain)
    if origin is tuple:
        item = _builder(arguments[0])
        return lambda plain: tuple(map(item, plain)) if type(plain) in _LISTS else _refuse("a list", plain)
    if origin is dict:
        key, value, mapping = _builder(arguments[0]), _builder(arguments[1]), _builder(dict)
        return lambda plain: {key(k): value(v) for k, v in mapping(plain).items()}
    if hasattr(origin, "from_plain"):
        return functools.partial(origin.from_plain, *arguments)
    if dataclasses.is_dataclass(shape):
        return _record(shape)
    if issubclass(shape, enum.Enum):
        return _choice(shape)
    if shape is int:
        return _whole_number
    if shape is float:
        return _number
    return lambda plain: plain if type(plain) is shape else _refuse(shape.__name__, plain)


def _refuse(expected: str, plain: object) -> NoReturn:
    raise Malformed(f"Expected {expected}, found {type(plain).__name__}.")


def _bytes_of(size: int) -> Builder:
    return lambda plain: plain if type(plain) is bytes and len(plain) == size else _refuse(f"{size} bytes", plain)


def _whole_number(plain: Any) -> Any:
    if type(plain) is int and 0 <= plain <= MAX_INTEGER:
        return plain
    if type(plain) is int:
        raise Malformed(f"A number is out of range; give one from 0 to {MAX_INTEGER}.")
    _refuse("a whole number", plain)


def _number(plain: Any) -> Any:
    is_number = type(plain) is float or (type(plain) is int and abs(plain) <= MAX_INTEGER)
    return plain if is_number else _refuse("a number", plain)


def _tagged(builders: dict[int, Builder]) -> Builder:
    def choose(plain: Any) -> Any:
        if type(plain) not in _LISTS or len(plain) != 2 or type(plain[0]) is not int:
            raise Malformed("A record is of no known kind.")
        if plain[0] not in builders:
            raise NewerFormat(f"A record is of kind {plain[0]}, which this OceanFS does not know")
        return builders[plain[0]](plain[1])

    return choose


def _choice(shape: type[enum.Enum]) -> Builder:
    def choose(plain: Any) -> enum.Enum:
        if type(plain) not in (int, str):  # the enum's own error would spell it out, however deeply nested
            _refuse(f"a {shape.__name__}", plain)
        with suppress(ValueError):
            return shape(plain)
        raise NewerFormat(f"Found an unknown {shape.__name__}")

    return choose


def _record(shape: Any) -> Builder:
    hints = typing.get_type_hints(shape, include_extras=True)
    fields = {field.name: _builder(hints[field.name]) for field in dataclasses.fields(shape)}
    fewest = len(fields) - len(added_defaults(shape))
    skips_unknown = getattr(shape, "SKIPS_UNKNOWN_FIELDS", False)

    def assemble(plain: Any) -> Any:
        if type(plain) is dict:
            try:
                return shape(**{name: field(plain[name]) for name, field in fields.items() if name in plain})
            except TypeError:
                raise Malformed(f"A {shape.__name__} lacks a field.") from None
        if type(plain) not in _LISTS or len(plain) < fewest:
            raise Malformed(f"A {shape.__name__} has the wrong number of fields.")
        if len(plain) > len(fields) and not skips_unknown:
            raise NewerFormat(f"A {shape.__name__} has fields that this OceanFS does not know")
        return shape(*map(operator.call, fields.values(), plain))

    return assemble
