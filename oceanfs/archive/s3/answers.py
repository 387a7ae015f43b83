"""What a server answers, and what a refusal means.

An answer may repeat the credentials, or carry escapes for a terminal. So a cause is put in our own words, with nothing
of the server's but its status and a region's name.
"""

import re
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from oceanfs.archive.target import ColdObject, TargetError, TargetFull

MAX_SKEW_S = 15 * 60
"""S3 refuses a request that was signed further than this from its own time."""

_OUT_OF_ROOM = re.compile(r"quota|storage ?full|insufficient ?storage|storage cap", re.IGNORECASE)
_BY_CODE = {
    "NoSuchBucket": "has no such bucket",
    "AccessDenied": "does not allow these credentials to do that",
    "ExpiredToken": "says that the credentials have expired",
}
_BY_STATUS = {
    401: "refuses the credentials",
    403: "refuses the credentials",
    404: "has no such bucket",
    407: "is behind a proxy that wants another user name or password",
}


@dataclass(frozen=True, slots=True)
class S3Answer:
    """A server's whole answer to one request. The headers' names are in lower case."""

    status: int
    headers: Mapping[str, str]
    body: bytes

    def root(self) -> Element:
        """Returns the body as XML without namespaces, or an empty element if it is not XML."""
        with suppress(ParseError, ValueError, LookupError):
            (parser := XMLParser(target=_PlainTree())).feed(self.body.lstrip())
            root: Element = parser.close()
            return root
        return Element("")

    def document(self, kind: str) -> Element:
        if (root := self.root()).tag != kind:
            raise TargetError("does not answer as an S3 service does")
        return root


class NoAnswer(TargetError):
    """A request or its answer was lost on the way, so it may work if it is sent again."""


class ErrorResponse(TargetError):
    """A server answered with an error."""

    def __init__(self, cause: str, status: int, code: str) -> None:
        super().__init__(f"{cause} (HTTP {status})")
        self.status, self.code = status, code

    @property
    def is_about_absence(self) -> bool:
        """Whether it says only that the object is not there."""
        return self.status == 404 and self.code != "NoSuchBucket"

    @property
    def is_final(self) -> bool:
        """Whether the same request would only be refused again."""
        return self.status not in (408, 429, 500, 502, 503, 504) and self.code != "RequestTimeout"


class Busy(ErrorResponse):
    """A server asked for fewer requests."""


def error_in(answer: S3Answer, method: str, region: str) -> TargetError:
    """Says why a request that was signed for `region` failed."""
    error, status = answer.root(), answer.status
    code, message = error.findtext("Code", ""), error.findtext("Message", "")
    if code == "InvalidObjectState":
        return ColdObject(f"keeps objects in cold storage, where they cannot be read (HTTP {status})")
    if status in (429, 503) and not _OUT_OF_ROOM.search(code):
        return Busy("is too busy, and asks for fewer requests", status, code)
    if method == "PUT" and (status == 507 or _OUT_OF_ROOM.search(f"{code} {message}")):
        return TargetFull(f"is full, or has reached its quota (HTTP {status})")
    cause = _of_region(answer, error, region) or _of_clock(answer, code) or _BY_CODE.get(code)
    return ErrorResponse(cause or _BY_STATUS.get(status, "answers with an error"), status, code)


def _of_region(answer: S3Answer, error: Element, region: str) -> str | None:
    named = answer.headers.get("x-amz-bucket-region") or error.findtext("Region", "")
    if named != region and re.fullmatch(r"[a-z0-9-]{1,32}", named) and answer.status in (301, 307, 400, 403):
        return f"is in the region {named} and not {region}, so it needs AWS_REGION={named} and that region's endpoint"
    is_misdirected = error.findtext("Code") in ("AuthorizationHeaderMalformed", "IllegalLocationConstraintException")
    if is_misdirected or 300 <= answer.status < 400:
        return "is in another region or at another address, so it needs another AWS_REGION or AWS_ENDPOINT_URL"
    return None


def _of_clock(answer: S3Answer, code: str) -> str | None:
    ahead_s = 0.0
    with suppress(ValueError, OverflowError):
        ahead_s = parsedate_to_datetime(answer.headers.get("date", "")).timestamp() - time.time()
    if abs(ahead_s) >= MAX_SKEW_S and answer.status in (400, 401, 403):
        side = "ahead of" if ahead_s > 0 else "behind"
        return f"refuses requests, because its clock is {abs(ahead_s) / 60:,.0f} minutes {side} this machine's"
    return "refuses requests, because its clock and this machine's disagree" if code == "RequestTimeTooSkewed" else None


class _PlainTree(TreeBuilder):
    """Drops namespaces, which some servers leave out, and refuses a DTD, whose entities could fill the memory."""

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        return super().start(tag.rpartition("}")[2], attributes)

    def doctype(self, name: str, public_id: str, system_id: str) -> None:
        raise ParseError("S3 sends no DTD")
