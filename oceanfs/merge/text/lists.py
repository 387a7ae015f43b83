"""Recognises a flat list: one item to a line, with no sections and no nesting."""

import re

from oceanfs.merge.text.alignment import Lines

_MAX_LIST_BYTES = 1 << 20
_FIRST_ITEMS = 16
"""These are looked at before the rest, since prose fails at its first sentence."""

# Programs read these line by line, in any order.
_PROGRAM_LIST_NAME = re.compile(
    rb"\.\w*ignore|authorized_keys2?|known_hosts2?|([\w-]*[-_])?(requirements|constraints)[\w-]*\.(txt|in)|.*\.(list|lst)"
)
_MARKUP_NAME = re.compile(rb".*\.(md|markdown|org|rst)", re.I)
_PHRASES_NAME = re.compile(rb".*\.(txt|text)|([^.]*[-_ ])?(list|todo|tasks|shopping|groceries|names|items|ideas)", re.I)
_BARE_NAME = re.compile(rb"[^.]+")

# A negation in an ignore file depends on the lines before it, a bracket opens a section, and a backslash joins lines.
_PROGRAM_ITEM = re.compile(rb"|[^\s!\[](.*[^\\])?")
_TITLE = re.compile(rb"#+ .*|[^:]+:")
_BULLET = re.compile(rb"([-*+]|\xe2\x80\xa2) +\S.*")
_PHRASE = re.compile(rb"[\w\x80-\xff/~(@].*")
# The end of a sentence or a heading, a numbered step, or the punctuation of settings and code.
_NOT_AN_ITEM = re.compile(rb"[.!?:,\\(\[]$|\xe3\x80\x82|^\d+[.)] |: |[;{}|<>]|&&|\w\(|^[\w.-]+ *=")
# Among lines of another kind, each of these is a heading or belongs to one.
_KINDS = (
    re.compile(rb"[A-Z][A-Z ]{3,}"),
    re.compile(rb"\d+([-./]\d+){2}|[_~/]{3,}"),  # a date or an underline
    re.compile(rb"(mon|tues|wednes|thurs|fri|satur|sun)day[\d ,./-]*", re.I),
    re.compile(rb"(\xe2|\xc2[\xa0\xb7]|\xe3\x80\x80).*"),  # in UTF-8: a bullet, a dash, a box or a wide indentation
)
_COLONS = b":", "\N{FULLWIDTH COLON}".encode()


def is_flat_list(name: bytes, base: bytes, ours: bytes, theirs: bytes) -> bool:
    """Whether the name allows a list, and every version is one."""
    if max(len(base), len(ours), len(theirs)) > _MAX_LIST_BYTES:
        return False
    if _PROGRAM_LIST_NAME.fullmatch(name):
        return all(_PROGRAM_ITEM.fullmatch(line) for body in (base, ours, theirs) for line in body.splitlines())
    has_phrases, is_markup = _PHRASES_NAME.fullmatch(name), _MARKUP_NAME.fullmatch(name)
    if not (has_phrases or is_markup or _BARE_NAME.fullmatch(name)):
        return False
    title = next(filter(_TITLE.fullmatch, base.splitlines()[:1]), None)
    old = _items(base, title)
    if not all(_BULLET.fullmatch(item) or _is_phrase(item) for item in old[:_FIRST_ITEMS]):
        return False
    items = {*old, *_items(ours, title), *_items(theirs, title)}
    if any(item.endswith(_COLONS) for item in items):
        return False
    if all(map(_BULLET.fullmatch, items)):
        return True
    if is_markup or not all(map(_is_phrase, items)):
        return False
    if any(0 < sum(bool(kind.fullmatch(item)) for item in items) < len(items) for kind in _KINDS):
        return False
    # Without a telling name, lines of several words may be commands or settings, as in a Dockerfile.
    return bool(has_phrases) or (title is None and all(len(item.split()) == 1 for item in items))


def _is_phrase(item: bytes) -> bool:
    return bool(_PHRASE.fullmatch(item)) and not _NOT_AN_ITEM.search(item)


def _items(body: bytes, title: bytes | None) -> Lines:
    """Returns the lines below the title. A blank line among them stays, since it parts the list into groups."""
    lines = body.splitlines()
    below = b"\n".join(lines[1:] if lines[:1] == [title] else lines)
    return list(map(bytes.rstrip, below.strip(b"\n").splitlines()))
