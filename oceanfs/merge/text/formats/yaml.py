"""Reads YAML as `documents` reads the other formats. It is imported when first needed, since its parser is large."""

import re
from collections.abc import Iterator

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from oceanfs.merge.text.formats.values import KIND, MAX_DEPTH, Value, unique_keys

_YAML_NON_STRING = re.compile(r"[-+.0-9]\S*|true|false|yes|no|on|off|null|~|", re.IGNORECASE)


def read_yaml(text: str) -> Value:
    """Reads YAML from the parser's events, so that no tag makes an object and no alias is followed."""
    try:
        stream = YAML(typ="safe", pure=True).parse(text)
        return [_yaml_node(next(stream), stream, {}, 0) for each in stream if type(each) is events.DocumentStartEvent]
    except (YAMLError, AssertionError, OverflowError) as error:  # the last two for `%YAML 1.3` and `"\UFFFFFFFF"`
        raise ValueError("It is not YAML.") from error


def _yaml_node(event: Value, stream: Iterator[Value], anchors: dict[str, None], depth: int) -> Value:
    if type(event) is events.AliasEvent:
        if event.anchor not in anchors:
            raise ValueError("An alias has no anchor.")
        return "alias", event.anchor
    if depth > MAX_DEPTH or event.anchor in anchors:
        raise ValueError("It is nested too deeply, or has an anchor twice.")
    if event.anchor is not None:
        anchors[event.anchor] = None
    if type(event) is events.ScalarEvent:
        value = (event.value,) if event.style is None and _YAML_NON_STRING.fullmatch(event.value) else event.value
    else:
        value = []
        while not isinstance(child := next(stream), events.CollectionEndEvent):
            value.append(_yaml_node(child, stream, anchors, depth + 1))
        if type(event) is events.MappingStartEvent:
            value = unique_keys(zip(map(_yaml_key, value[::2]), value[1::2], strict=True))
    return value if event.anchor is None and event.tag is None else {KIND: (event.anchor, event.tag), "value": value}


def _yaml_key(key: Value) -> str:
    return key if type(key) is str else key[0] if type(key) is tuple and len(key) == 1 else ascii(key)
