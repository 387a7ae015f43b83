"""Reads the data formats. Each reader raises ValueError for bad syntax or a repeated key, and expands nothing.

Numbers stay as they were spelled, so that no rounding makes two of them equal.
"""

import csv
import io
import json
import re
import tomllib
from collections import Counter
from typing import NoReturn
from xml.parsers import expat

from blake3 import blake3

from oceanfs.merge.text.formats.values import KIND, MAX_DEPTH, NAME, Value, unique_keys

_JSON_STRING = r'"(?:[^"\\\n]++|\\.)*"?'
_JSON_COMMENT = re.compile(rf"({_JSON_STRING})|//.*|/\*(?s:.*?)\*/|(/\*(?s:.*))")
_JSON_LAST_COMMA = re.compile(rf"({_JSON_STRING}|[\[{{]\s*+,)|,(?=\s*+[\]}}])")
_TOML_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*"|'[^'\n]*+')[ \t]*+"""
_TOML_DEEP_KEY = re.compile(rf"(?:\.{_TOML_KEY_PART}){{{MAX_DEPTH}}}")
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,:/ -]*")


def read_json(text: str) -> Value:
    """Reads JSON, with comments and trailing commas too, as editors' settings have.

    Whether there are any is part of the value, so that strict JSON never merges into the looser kind.
    """
    try:
        return {"value": _strict_json(text)}
    except json.JSONDecodeError:
        bare = _JSON_COMMENT.sub(lambda found: found[1] or found[2] or " ", text)
        bare = _JSON_LAST_COMMA.sub(lambda found: found[1] or "", bare)
        return {"value": _strict_json(bare), "is loose": True}


def _strict_json(text: str) -> Value:
    raw = str.encode
    return json.loads(text, object_pairs_hook=unique_keys, parse_int=raw, parse_float=raw, parse_constant=raw)


def read_toml(text: str) -> Value:
    if _TOML_DEEP_KEY.search(text):  # which would take the parser quadratic time
        raise ValueError("It is nested too deeply.")
    return tomllib.loads(text, parse_float=str.encode)


def read_yaml(text: str) -> Value:
    from oceanfs.merge.text.formats import yaml

    return yaml.read_yaml(text)


def read_xml(text: str) -> Value:
    """Reads XML, but refuses a document that declares entities. Nothing outside the file is read."""
    stack: list[Value] = [{"children": []}]
    ids: Counter[str] = Counter()
    pieces: list[str] = []

    def end_text() -> None:
        if words := "".join(pieces).strip():
            stack[-1]["children"].append(words)
        pieces.clear()

    def start(tag: str, attributes: dict[str, str]) -> None:
        end_text()
        ids.update([attributes["id"]] if "id" in attributes else [])
        names = (value for key, value in attributes.items() if key.split()[-1].lower() in ("id", "name", "key"))
        stack.append({KIND: tag, NAME: (tag, next(names, None)), "attributes": attributes, "children": []})

    def end(tag: str) -> None:
        end_text()
        element = stack.pop()
        if tag == "key" and [type(child) for child in element["children"]] == [str]:  # as in a property list
            element[NAME] = tag, element["children"][0]
        stack[-1]["children"].append(element)

    def refuse(*_: object) -> NoReturn:
        raise ValueError("It declares an entity or a default attribute.")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, pieces.append
    parser.SkippedEntityHandler = lambda name, _: pieces.append(f"&{name};")
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError("It is not XML.") from error
    return {"root": stack[0]["children"][0], "ids": dict(ids)}


def read_csv(text: str) -> Value:
    """Reads rows, each with the columns that it was written under, so that none comes under another side's header."""
    delimiter = max(",;\t|", key=text.partition("\n")[0].count)
    try:
        rows = [tuple(row) for row in csv.reader(io.StringIO(text), delimiter=delimiter, strict=True) if row]
    except csv.Error as error:
        raise ValueError("It is not CSV.") from error
    first = rows[0] if rows else ()
    # A first row is data if it has a number in each column where the second has one, and there is such a column.
    numbers = [[bool(_NUMBER.fullmatch(cell)) for cell in row] for row in rows[:2]]
    is_data = len(numbers) == 2 and any(numbers[0]) and numbers[0] == numbers[1]
    # The digest keeps a long header from being copied into every row.
    header = None if is_data else blake3(ascii(first).encode()).digest(8)
    return [{NAME: row[0], "row": (delimiter, len(first), header, row)} for row in rows]


def read_outline(text: str) -> Value:
    """Reads which heading each of a Markdown file's list items is under. Its paragraphs are left to the line merge."""
    sections: list[Value] = [{"items": []}]
    for line in text.split("\n"):
        if re.match(r"#{1,6} ", line):
            sections.append({NAME: line, "items": []})
        elif re.match(r" *[-*+] ", line):
            sections[-1]["items"].append(line)
    return sections
