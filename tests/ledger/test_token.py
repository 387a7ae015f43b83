"""A token survives the way from one screen to another, and a damaged one is never taken for good."""

import textwrap
from collections.abc import Callable

import pytest

from oceanfs.history.invitation import Invitation
from oceanfs.history.roster import Role
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import sign
from oceanfs.ledger.token import BadToken, Token, parse_token
from oceanfs.net.address import Address

ADMIN, ONE_TIME = Identity.generate(), Identity.generate()
INVITATION = sign(ADMIN, Invitation(bytes(32), ADMIN.id, ONE_TIME.id, Role.WRITER, None, 2_000_000_000))
TEXT = str(Token(INVITATION, ONE_TIME.seed, bytes(32), (Address("127.0.0.1", 7411),), None))

PASTES: dict[str, Callable[[str], str]] = {
    "spaces": lambda text: f"  {text[:40]} \t{text[40:]} ",
    "quotes": lambda text: f"\"'{text}'\"",
    "typographic-quotes": lambda text: f"\u201c{text}\u201d.",
    "line-breaks": lambda text: "\r\n".join(textwrap.wrap(text, 60)) + "\n",
    "quoted-mail": lambda text: textwrap.indent(textwrap.fill(text, 60), "> "),
    "invisible": lambda text: f"\ufeff{text[:9]}\u200b\u00a0{text[9:]}",
    "capitals": str.upper,
    "bracketed-paste": lambda text: f"\x1b[200~{text}\x1b[201~",
    "echoed-bracketed-paste": lambda text: f"^[[200~{text}^[[201~",
}


@pytest.mark.parametrize("paste", PASTES)
def test_a_token_is_read_however_it_was_pasted(paste: str) -> None:
    assert str(parse_token(PASTES[paste](TEXT))) == TEXT


def test_any_one_wrong_or_missing_character_is_noticed() -> None:
    for place, character in enumerate(TEXT):
        for wrong in ("", "0", "b" if character == "a" else "a"):
            with pytest.raises(BadToken):
                parse_token(TEXT[:place] + wrong + TEXT[place + 1 :])


@pytest.mark.parametrize("text", ["", "ocean", "TOKEN", TEXT[:-8], TEXT * 2], ids=range(5))
def test_what_is_not_one_whole_token_is_refused(text: str) -> None:
    with pytest.raises(BadToken):
        parse_token(text)
