"""Who may use the page.

There is no cookie, since a browser would send one to every port of this host, and with any site's requests. The page
reads the token from its own address and sends it in a header, which no other origin can set.
"""

import hmac
import re
import secrets
import time
from email.message import Message

HOST = "127.0.0.1"
ONE_USE_S = 60

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)


def _equal(given: str, expected: str) -> bool:
    return given.isascii() and hmac.compare_digest(given, expected)


def is_for_loopback(headers: Message) -> bool:
    """Refuses a host name that somebody's DNS has pointed here. The port may be any, for a tunnel's sake."""
    hosts = headers.get_all("Host", [])
    return len(hosts) == 1 and _LOOPBACK.fullmatch(hosts[0]) is not None


def is_from_elsewhere(headers: Message) -> bool:
    """Says whether another origin sent the request.

    That includes this host's other ports, though they are same-site.
    """
    own = f"http://{headers['Host']}"
    return headers.get("Origin", own) != own or headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")


class PageAccess:
    """The page's secret token, and the one-use codes and download signatures that stand in for it."""

    def __init__(self, port: int) -> None:
        self.port, self._token = port, secrets.token_urlsafe(32)
        self._codes: dict[str, tuple[float, str]] = {}

    def path_of(self, folder: str) -> str:
        """`folder` is a key, or empty for the folder that the page is served from."""
        return f"/?{folder and f'folder={folder}&'}token={self._token}"

    def url_of(self, folder: str) -> str:
        return f"http://{HOST}:{self.port}{self.path_of(folder)}"

    def is_token(self, given: str) -> bool:
        return _equal(given, self._token)

    def url_for_one_use(self, folder: str) -> str:
        self._codes[code := secrets.token_urlsafe(32)] = time.monotonic() + ONE_USE_S, folder
        return f"http://{HOST}:{self.port}/open?code={code}"

    def redeem(self, code: str) -> str | None:
        """Returns the folder that the code was made for, if it is good."""
        expiry_s, folder = self._codes.pop(code, (0, ""))
        return folder if time.monotonic() < expiry_s else None

    def sign(self, text: str) -> str:
        """The browser remembers a download's address, so that holds this signature in place of the token."""
        return hmac.new(self._token.encode(), text.encode(), "sha256").hexdigest()

    def is_signature(self, given: str, text: str) -> bool:
        return _equal(given, self.sign(text))
