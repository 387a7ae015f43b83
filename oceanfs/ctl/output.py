"""Prints results to stdout and remarks to stderr.

Other people choose names, so nothing reaches a terminal unescaped.
"""

import os
import shlex
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

import click

from oceanfs.api.protocol import to_json

T = TypeVar("T")

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def printable(text: str) -> str:
    """Shows control characters, and bytes that are not UTF-8, as escapes."""
    return text if text.isprintable() else "".join(map(_escaped, text))


def _escaped(character: str) -> str:
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character if character.isprintable() else character.encode("unicode_escape").decode()


def shell_word(text: str) -> str:
    """Quotes text so that it can be pasted into a command, even if it holds what a terminal must not be sent."""
    if text.isprintable():
        return shlex.quote(text)
    plain = (chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\{byte:03o}" for byte in os.fsencode(text))
    return f"$'{''.join(plain)}'"


def say(line: str = "") -> None:
    print(printable(line))


def remark(line: str) -> None:
    print(printable(line), file=sys.stderr)


def say_json(value: object) -> None:
    print(to_json(value, indent=2))


def say_table(rows: Sequence[Sequence[str]], indent: str = "") -> None:
    """Aligns columns by the cells that they take on a terminal. A row is one line, however long, so it can be piped."""
    from rich.cells import cell_len, set_cell_size  # importing rich.table would make `status` a third slower

    shown = [[printable(text) for text in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*shown, strict=True)]
    for row in shown:
        print(indent + "  ".join(map(set_cell_size, row, widths)).rstrip())


def short_time(iso: str) -> str:
    return iso[:19].replace("T", " ")


def say_list(found: Sequence[T], as_json: bool, row: Callable[[T], Sequence[str]], if_none: str) -> None:
    """Prints records as JSON, or as a table with a row for each."""
    if as_json:
        say_json(found)
    elif found:
        say_table(list(map(row, found)))
    else:
        remark(if_none)
