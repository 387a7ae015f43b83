"""A target that is a prefix in an S3 bucket."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypeVar
from urllib.parse import urlsplit

import trio

from oceanfs.archive.target import MAX_LISTED, StoredObject, TargetError
from oceanfs.errors import OceanError

if TYPE_CHECKING:
    from obstore.store import S3Credential, S3Store

T = TypeVar("T")

SCHEME = "s3://"
RETRIES = 6
PAST_THE_END = 416


@dataclass(frozen=True, slots=True)
class BucketAccess:
    """The endpoint and the credentials of an S3 service."""

    endpoint: str
    region: str
    key_id: str = field(repr=False)
    secret: str = field(repr=False)
    token: str = field(repr=False)

    @classmethod
    def given_in(cls, environment: Mapping[str, str]) -> Self | None:
        def first(*names: str) -> str:
            return next(filter(None, (environment.get(f"AWS_{name}", "").strip() for name in names)), "")

        region = first("REGION", "DEFAULT_REGION") or "us-east-1"
        endpoint = first("ENDPOINT_URL_S3", "ENDPOINT_URL", "ENDPOINT") or f"https://s3.{region}.amazonaws.com"
        keys = first("ACCESS_KEY_ID"), first("SECRET_ACCESS_KEY"), first("SESSION_TOKEN")
        if not (keys[0] and keys[1]):
            return None
        found = re.fullmatch(r"(?a)https?://([\w.-]+|\[[0-9a-fA-F:]+\])(?::([0-9]{1,5}))?(/[\w/.-]*)?", endpoint)
        if found is None or int(found[2] or 0) > 65535:
            raise OceanError("AWS_ENDPOINT_URL is not an address; write it as https://HOST or http://HOST:PORT.")
        if not re.fullmatch(r"[!-~]+", "".join((region, *keys))):
            raise OceanError("An AWS_ variable has a space or a character that is not ASCII; correct it.")
        return cls(endpoint.rstrip("/"), region, *keys)

    @property
    def host(self) -> str:
        return urlsplit(self.endpoint).hostname or ""


def bucket_url(text: str) -> str:
    """Returns a bucket's URL in its canonical spelling."""
    bucket, *steps = [step for step in text.removeprefix(SCHEME).split("/") if step] or [""]
    if not all(re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9._-]{0,254}", each) for each in (bucket, *steps)):
        raise OceanError(f"{text!r} is not a bucket; write s3://bucket/prefix with letters, digits, '.', '-' and '_'.")
    return SCHEME + "/".join((bucket, *steps))


class BucketTarget:
    """Keeps objects in a bucket. `objection` says why a host may not be called now, if it may not."""

    def __init__(
        self, url: str, access: BucketAccess | None, objection: Callable[[str], str | None] = lambda host: None
    ) -> None:
        self._url, self._access, self._objection, self._threads = url, access, objection, trio.CapacityLimiter(16)

    @cached_property
    def _store(self) -> "S3Store":
        from obstore.store import S3Store

        access, (bucket, _, prefix) = self._access, self._url.removeprefix(SCHEME).partition("/")
        assert access is not None
        credential: S3Credential = {
            "access_key_id": access.key_id,
            "secret_access_key": access.secret,
            "token": access.token or None,
            "expires_at": None,
        }
        # All is given outright, so that nothing comes from this process's environment or from a metadata service.
        return S3Store(
            bucket,
            prefix=prefix or None,
            config={
                "endpoint": access.endpoint,
                "aws_endpoint_url_s3": access.endpoint,
                "region": access.region,
                "virtual_hosted_style_request": False,
            },
            credential_provider=lambda: credential,
            client_options={"allow_http": access.endpoint.startswith("http:"), "timeout": timedelta(minutes=10)},
            retry_config={
                "max_retries": RETRIES,
                "retry_timeout": timedelta(seconds=20),
                "backoff": {"init_backoff": timedelta(seconds=0.05), "max_backoff": timedelta(seconds=2), "base": 2},
            },
        )

    async def put(self, key: str, data: bytes) -> str:
        return await self._run(lambda: _stamp(self._store.put(key, data, use_multipart=False)["e_tag"]))

    async def get(self, key: str, start: int, size_bytes: int) -> bytes:
        def read() -> bytes:
            data = bytearray()
            try:
                for piece in self._store.get(key, options={"range": (start, start + size_bytes)}).stream(1 << 18):
                    data += piece
                    if len(data) > size_bytes:
                        raise TargetError("sent more than it was asked for")
            except FileNotFoundError:
                return b""
            return bytes(data)

        try:
            return await self._run(read) if size_bytes else b""
        except _Failure as failure:
            if failure.status == PAST_THE_END:
                return b""
            raise

    async def list(self, folder: str) -> list[StoredObject]:
        def read() -> list[StoredObject]:
            entries: list[StoredObject] = []
            for page in self._store.list(folder, chunk_size=1000):
                entries += (StoredObject(each["path"][:1024], each["size"], _stamp(each["e_tag"])) for each in page)
                if len(entries) > MAX_LISTED:
                    raise TargetError("lists too many objects")
            return entries

        with suppress(_Failure):  # obstore does not ask again for a page that was cut short
            return await self._run(read)
        return await self._run(read)

    async def delete(self, key: str) -> None:
        def remove() -> None:
            with suppress(FileNotFoundError):
                self._store.delete(key)

        await self._run(remove)

    async def _run(self, work: Callable[[], T]) -> T:
        try:
            from obstore.exceptions import BaseError
        except ImportError:
            raise TargetError("needs the package obstore, which comes with oceanfs[s3]") from None
        if self._access is None:
            raise TargetError("needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        if (objection := self._objection(self._access.host)) is not None:
            raise TargetError(objection)
        try:
            return await trio.to_thread.run_sync(work, abandon_on_cancel=True, limiter=self._threads)
        except (BaseError, OSError, ValueError) as error:
            raise _Failure(str(error)) from None


def _stamp(e_tag: str | None) -> str:
    return (e_tag or "").strip('"')[:64]


class _Failure(TargetError):
    """A failed request. A server's answer may repeat the credentials, so only its status is passed on."""

    def __init__(self, text: str) -> None:
        found = re.search(r"status code: ([0-9]{3})", text)
        self.status = status = int(found[1]) if found else 0
        known = {401: "refuses the credentials", 403: "refuses the credentials", 404: "has no such bucket"}
        cause = known.get(status, "answers with an error")
        super().__init__(f"{cause} (HTTP {status})" if status else "does not answer")
