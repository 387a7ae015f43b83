"""Signature Version 4, as S3 uses it in the `Authorization` header."""

import hmac
from collections.abc import Mapping
from datetime import datetime
from hashlib import sha256
from urllib.parse import quote, urlsplit

from oceanfs.archive.s3.access import BucketAccess

_ALGORITHM = "AWS4-HMAC-SHA256"


def url_of(endpoint: str, path: str, query: Mapping[str, str]) -> str:
    """Spells a URL in the one way that the server will when it checks the signature."""
    pairs = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(query.items()))
    return f"{endpoint}/{quote(path)}" + (f"?{pairs}" if pairs else "")


def signed_headers(
    access: BucketAccess, method: str, url: str, headers: Mapping[str, str], body: bytes, now: datetime
) -> dict[str, str]:
    """Returns the headers, whose names must be in lower case, with those that sign the request. `now` is in UTC."""
    parts, moment, body_hash = urlsplit(url), f"{now:%Y%m%dT%H%M%SZ}", sha256(body).hexdigest()
    added = {"host": parts.netloc, "x-amz-content-sha256": body_hash, "x-amz-date": moment}
    if access.token:
        added["x-amz-security-token"] = access.token
    covered = dict(sorted({**headers, **added}.items()))
    lines, names = "".join(f"{name}:{value}\n" for name, value in covered.items()), ";".join(covered)
    request = "\n".join((method, parts.path, parts.query, lines, names, body_hash))
    scope = (moment[:8], access.region, "s3", "aws4_request")
    statement = "\n".join((_ALGORITHM, moment, "/".join(scope), sha256(request.encode()).hexdigest()))
    digest = f"AWS4{access.secret}".encode()
    for step in (*scope, statement):
        digest = hmac.digest(digest, step.encode(), "sha256")
    credential = "/".join((access.key_id, *scope))
    proof = f"{_ALGORITHM} Credential={credential}, SignedHeaders={names}, Signature={digest.hex()}"
    return {**covered, "authorization": proof}
