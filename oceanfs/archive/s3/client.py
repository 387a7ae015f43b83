"""Makes requests about the objects below one prefix of a bucket, and repeats those that may work later."""

import random
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import trio

from oceanfs.archive.s3.access import BucketAccess
from oceanfs.archive.s3.answers import Busy, ErrorResponse, NoAnswer, S3Answer, error_in
from oceanfs.archive.s3.signing import url_of
from oceanfs.archive.target import TargetError

if TYPE_CHECKING:
    from oceanfs.archive.s3.connection import ConnectionPool

MAX_REQUESTS = 16
MAX_DOCUMENT_BYTES = 8 << 20
RETRIES = 6
BUSY_S = 25.0
"""How long a server that asks for fewer requests is waited for. It is just under what a site and a read wait."""
FIRST_PAUSE_S, LAST_PAUSE_S = 0.05, 2.0


class S3Client:
    """Calls one bucket. `objection` says why a host may not be called now, if it may not."""

    def __init__(self, bucket: str, access: BucketAccess | None, objection: Callable[[str], str | None]) -> None:
        self._bucket, self._access, self._objection = bucket, access, objection
        self._threads = trio.CapacityLimiter(MAX_REQUESTS)

    async def document(self, kind: str, query: Mapping[str, str]) -> Element:
        """Asks something about the bucket as a whole."""
        return await trio.to_thread.run_sync((await self.request("GET", "", query)).document, kind)

    async def request(
        self,
        method: str,
        key: str,
        query: Mapping[str, str] | None = None,
        *,
        body: bytes = b"",
        span: range | None = None,
    ) -> S3Answer:
        """Returns a successful answer, or raises `TargetError`. `span` asks for those bytes of an object."""
        give_up_s, pause_s, failures = trio.current_time() + BUSY_S, FIRST_PAUSE_S, 0
        while True:
            try:
                return await self._try(method, key, query or {}, body, span)
            except Busy:
                if trio.current_time() >= give_up_s:
                    raise
            except (NoAnswer, ErrorResponse) as error:
                if (isinstance(error, ErrorResponse) and error.is_final) or (failures := failures + 1) > RETRIES:
                    raise
            await trio.sleep(pause_s * random.uniform(0.5, 1))
            pause_s = min(2 * pause_s, LAST_PAUSE_S)

    async def delete(self, key: str, version: str | None = None) -> S3Answer | None:
        """Deletes with a request of its own, since not every service deletes in bulk. None is no such object."""
        try:
            return await self.request("DELETE", key, {} if version is None else {"versionId": version})
        except ErrorResponse as refusal:
            if refusal.is_about_absence:
                return None
            raise

    async def _try(self, method: str, key: str, query: Mapping[str, str], body: bytes, span: range | None) -> S3Answer:
        if (access := self._access) is None:
            raise TargetError("needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        for objection in filter(None, map(self._objection, access.hosts)):
            raise TargetError(objection)
        url = url_of(access.endpoint, f"{self._bucket}/{key}" if key else self._bucket, query)
        headers = {} if span is None else {"range": f"bytes={span.start}-{span.stop - 1}"}

        def send() -> S3Answer:
            return self._connections.send(method, url, headers, body, MAX_DOCUMENT_BYTES if span is None else len(span))

        answer = await trio.to_thread.run_sync(send, abandon_on_cancel=True, limiter=self._threads)
        if not 200 <= answer.status < 300:
            raise error_in(answer, method, access.region)
        return answer

    @cached_property
    def _connections(self) -> "ConnectionPool":
        from oceanfs.archive.s3.connection import ConnectionPool  # so that a daemon with no bucket never loads urllib3

        assert self._access is not None
        return ConnectionPool(self._access, MAX_REQUESTS)
