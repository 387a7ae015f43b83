"""A target that is a prefix in an S3 bucket."""

import re
from collections.abc import Callable
from xml.etree.ElementTree import Element

from oceanfs.archive.s3.access import BucketAccess
from oceanfs.archive.s3.answers import ErrorResponse
from oceanfs.archive.s3.client import S3Client
from oceanfs.archive.s3.cold_storage import ColdStorageWatch, ListedObject
from oceanfs.archive.s3.lifecycle import harmful_rule
from oceanfs.archive.s3.versions import Eraser
from oceanfs.archive.target import MAX_LISTED, ColdObject, StoredObject, TargetError
from oceanfs.errors import OceanError

SCHEME = "s3://"
PAST_THE_END = 416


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
        bucket, _, prefix = url.removeprefix(SCHEME).partition("/")
        self._client, self._prefix = S3Client(bucket, access, objection), prefix and f"{prefix}/"
        self._eraser, self._cold = Eraser(self._client), ColdStorageWatch(lambda key: self.get(key, 0, 1))

    async def put(self, key: str, data: bytes) -> str:
        answer = await self._client.request("PUT", self._prefix + key, body=data)
        self._cold.note(key, is_cold=False)
        return _stamp(answer.headers.get("etag", ""))

    async def get(self, key: str, start: int, size_bytes: int) -> bytes:
        if not size_bytes:
            return b""
        try:
            answer = await self._client.request("GET", self._prefix + key, span=range(start, start + size_bytes))
        except ColdObject:
            self._cold.note(key, is_cold=True)
            raise
        except ErrorResponse as refusal:
            if refusal.is_about_absence or refusal.status == PAST_THE_END:
                return b""
            raise
        self._cold.note(key, is_cold=False)
        return answer.body

    async def list(self, folder: str) -> list[StoredObject]:
        listing: list[ListedObject] = []
        query = {"list-type": "2", "prefix": f"{self._prefix}{folder}/"}
        while True:
            page = await self._client.document("ListBucketResult", query)
            listing += map(self._listed, page.iterfind("Contents"))
            if len(listing) > MAX_LISTED:
                raise TargetError("lists too many objects")
            if page.findtext("IsTruncated") != "true":
                break
            if (token := page.findtext("NextContinuationToken", "")) in ("", query.get("continuation-token")):
                raise TargetError("does not list more than one page")
            query["continuation-token"] = token
        cold = await self._cold.cold_among(listing)
        return [StoredObject(each.key, each.size_bytes, each.stamp, each.key in cold) for each in listing]

    async def delete(self, key: str) -> None:
        await self._eraser.delete(self._prefix + key)

    async def erase_hidden(self, folder: str) -> bool:
        """Frees some of what a bucket that keeps versions has hidden below a folder. Returns whether that is all."""
        return await self._eraser.erase_hidden(f"{self._prefix}{folder}/")

    async def harmful_rule(self, folder: str) -> str | None:
        """Says how the bucket is set to take the objects below a folder away by itself, if it is."""
        return await harmful_rule(self._client, f"{self._prefix}{folder}/")

    def _listed(self, entry: Element) -> ListedObject:
        key, size, e_tag, storage_class, modified = (
            entry.findtext(name, "")[:1024] for name in ("Key", "Size", "ETag", "StorageClass", "LastModified")
        )
        if not re.fullmatch("[0-9]{1,18}", size):
            raise TargetError("lists an object without its size")
        return ListedObject(key.removeprefix(self._prefix), int(size), _stamp(e_tag), storage_class[:32], modified[:32])


def _stamp(e_tag: str) -> str:
    return e_tag.strip('"')[:64]
