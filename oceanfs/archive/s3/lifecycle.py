"""Reads a bucket's lifecycle rules, for those that would take objects away by themselves."""

from xml.etree.ElementTree import Element

from oceanfs.archive.s3.answers import ErrorResponse
from oceanfs.archive.s3.client import S3Client
from oceanfs.archive.s3.cold_storage import COLD_CLASSES


async def harmful_rule(client: S3Client, prefix: str) -> str | None:
    """Returns a clause about a rule for the objects below a prefix, or None if the bucket has none or will not say."""
    try:
        answer = await client.request("GET", "", {"lifecycle": ""})
    except ErrorResponse as refusal:
        if refusal.is_final:
            return None
        raise
    for rule in (each for each in answer.root().iterfind("Rule") if _applies(each, prefix)):
        if any(rule.findtext(f"Expiration/{when}", "0") != "0" for when in ("Days", "Date")):
            return "has a lifecycle rule that deletes objects"
        if any((each.text or "").upper() in COLD_CLASSES for each in rule.iterfind("Transition/StorageClass")):
            return "has a lifecycle rule that moves objects to cold storage"
    return None


def _applies(rule: Element, prefix: str) -> bool:
    """A rule that asks for a tag does not, since an archive's objects have none."""
    own = rule.findtext(".//Prefix", "")
    overlaps = prefix.startswith(own) or own.startswith(prefix)
    return overlaps and rule.findtext("Status") == "Enabled" and rule.find(".//Tag") is None
