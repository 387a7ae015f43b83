"""Finds the endpoints, and checks their arguments.

An endpoint is a function marked `@endpoint` in any module of this package. The page asks for it by its name, and its
annotations say which arguments it takes. One that outlasts the page's token, as by admitting a device, or that
destroys some of the past, is an `@owners_endpoint`: the token alone is not enough for it.
"""

import importlib
import inspect
import pkgutil
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import oceanfs.ui.endpoints
from oceanfs.api.call import ControlClient
from oceanfs.encoding.shapes import build
from oceanfs.errors import Invalid
from oceanfs.ui.access import PageAccess

SEARCH_S = 1.0
"""A search through history answers with what it has after this long, and the page asks it to go on."""

_Function = TypeVar("_Function", bound=Callable[..., object])
_endpoints: dict[str, Callable[..., object]] = {}
_for_owner: set[str] = set()


@dataclass(frozen=True, slots=True)
class EndpointContext:
    """The first argument of every endpoint, which is named `page`."""

    client: ControlClient
    access: PageAccess


def endpoint(function: _Function) -> _Function:
    assert function.__name__ not in _endpoints, f"Two endpoints are named {function.__name__}."
    _endpoints[function.__name__] = function
    return function


def owners_endpoint(function: _Function) -> _Function:
    _for_owner.add(function.__name__)
    return endpoint(function)


def is_for_owner(name: str) -> bool:
    return name in _for_owner


def load_endpoints() -> list[str]:
    """Imports every module of this package, and returns the endpoints' names."""
    for module in pkgutil.iter_modules(oceanfs.ui.endpoints.__path__, "oceanfs.ui.endpoints."):
        importlib.import_module(module.name)
    return list(_endpoints)


def answer(page: EndpointContext, name: str, given: object) -> object:
    if (function := _endpoints.get(name)) is None:
        raise Invalid("The page has no such question; load it again.")
    hints = typing.get_type_hints(function)
    del hints["page"], hints["return"]
    required = {key for key, each in inspect.signature(function).parameters.items() if each.default is each.empty}
    if not isinstance(given, dict) or not required - {"page"} <= given.keys() <= hints.keys():
        raise Invalid(f"That question takes a JSON object with {', '.join(hints) or 'no keys'}; load the page again.")
    try:
        return function(page, **{key: build(hints[key], value) for key, value in given.items()})
    except UnicodeEncodeError:
        raise Invalid("That text has half of a character in it; type it again.") from None
