"""Deletes for good in a bucket that keeps versions, where a plain delete hides an object and frees nothing."""

from xml.etree.ElementTree import Element

from oceanfs.archive.s3.answers import ErrorResponse
from oceanfs.archive.s3.client import MAX_REQUESTS, S3Client
from oceanfs.archive.site_group import for_each
from oceanfs.archive.target import OnlyHidden

PAGE_VERSIONS = 10 * MAX_REQUESTS


class Eraser:
    """Deletes an object with all its versions. It learns by itself whether the bucket keeps any."""

    def __init__(self, client: S3Client) -> None:
        self._client = client
        self._keeps_versions: bool | None = None
        self._swept_to = ""

    async def delete(self, key: str) -> None:
        if not await self._is_versioned():
            answer = await self._client.delete(key)
            if answer is None or answer.headers.get("x-amz-delete-marker") != "true":
                return
            self._keeps_versions = True
        try:
            if not await self._erase(key):  # A listing may lag.
                await self._client.delete(key)
        except ErrorResponse as refusal:
            if not refusal.is_final:
                raise
            await self._client.delete(key)  # A lifecycle rule may remove what is hidden.
            raise _kept(refusal) from None

    async def erase_hidden(self, prefix: str) -> bool:
        """Erases one page's worth of the objects that were only hidden. Returns whether that was the last page."""
        if not await self._is_versioned():
            return True
        try:
            entries, is_last = await self._page(prefix, self._swept_to)
            markers = [each for each in entries if each.tag == "DeleteMarker" and _is_latest(each)]
            await for_each([key for each in markers if (key := _key_of(each)).startswith(prefix)], self._erase)
        except ErrorResponse as refusal:
            raise _kept(refusal) if refusal.is_final else refusal from None
        last_key = max(map(_key_of, entries), default="")
        self._swept_to = "" if is_last or last_key <= self._swept_to else last_key
        return not self._swept_to

    async def _is_versioned(self) -> bool:
        """A bucket that will not say is taken to keep none, until a delete leaves a marker."""
        if self._keeps_versions is None:
            try:
                answer = await self._client.request("GET", "", {"versioning": ""})
                self._keeps_versions = answer.root().findtext("Status") in ("Enabled", "Suspended")
            except ErrorResponse as refusal:
                if not refusal.is_final:
                    raise
                self._keeps_versions = False
        return self._keeps_versions

    async def _erase(self, key: str) -> bool:
        """Returns whether there was any version. The latest goes last, so what a crash leaves is still listed."""
        was_found = False
        while True:
            entries, is_last = await self._page(key, "")
            own = sorted((each for each in entries if _key_of(each) == key), key=_is_latest)
            is_all = is_last or len(own) < len(entries) or len(own) < 2
            for each in own if is_all else own[:-1]:
                await self._client.delete(key, each.findtext("VersionId") or "null")
                was_found = True
            if is_all:
                return was_found

    async def _page(self, prefix: str, after: str) -> tuple[list[Element], bool]:
        query = {"versions": "", "prefix": prefix, "max-keys": str(PAGE_VERSIONS)}
        page = await self._client.document("ListVersionsResult", query | ({"key-marker": after} if after else {}))
        entries = [each for each in page if each.tag in ("Version", "DeleteMarker")]
        return entries, page.findtext("IsTruncated") != "true"


def _key_of(entry: Element) -> str:
    return entry.findtext("Key", "")


def _is_latest(entry: Element) -> bool:
    return entry.findtext("IsLatest") == "true"


def _kept(refusal: ErrorResponse) -> OnlyHidden:
    return OnlyHidden(
        f"keeps old versions of what is deleted, and refuses to remove them (HTTP {refusal.status}), which takes the "
        "rights s3:ListBucketVersions and s3:DeleteObjectVersion, and no object lock"
    )
