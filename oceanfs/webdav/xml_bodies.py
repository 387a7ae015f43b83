"""Parses XML that somebody else wrote."""

from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from oceanfs.errors import Invalid

MAX_XML_BYTES = 256 << 10
MAX_XML_DEPTH = 64


class _BoundedBuilder(TreeBuilder):
    """Refuses a document type, which could define entities, and nesting that would overflow the stack."""

    _depth = 0

    def doctype(self, *_: object) -> None:
        raise ParseError

    def start(self, tag: Any, attributes: Any, /) -> Element:
        self._depth += 1
        if self._depth > MAX_XML_DEPTH:
            raise ParseError
        return super().start(tag, attributes)

    def end(self, tag: Any, /) -> Element:
        self._depth -= 1
        return super().end(tag)


def parsed_xml(data: bytes) -> Element:
    try:
        (parser := XMLParser(target=_BoundedBuilder())).feed(data)
        root: Element = parser.close()
    except (ParseError, ValueError, LookupError):
        raise Invalid(f"The body is not XML, or has a document type, or is over {MAX_XML_DEPTH} levels deep.") from None
    return root
