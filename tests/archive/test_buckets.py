"""Against SeaweedFS."""

import stat
from contextlib import closing
from itertools import chain, count, cycle

import pytest

from oceanfs import OceanError
from oceanfs.archive.bucket import BucketTarget
from oceanfs.archive.s3.access import BucketAccess
from oceanfs.archive.s3.client import RETRIES, S3Client
from oceanfs.archive.site_group import for_each
from oceanfs.archive.target import TargetError
from testkit.archives import MIB, key_of, noise, recovered, safety
from testkit.devices import wait_for
from tests.archive.seaweed import BUCKET, KEYS, Proxy, seaweed


@pytest.fixture(scope="module")
def s3_port(tmp_path_factory):
    with seaweed(tmp_path_factory.mktemp("s3")) as port:
        yield port


@pytest.fixture
def proxy(s3_port):
    with closing(Proxy(s3_port)) as proxy:
        yield proxy


async def test_a_listing_has_all_its_pages_and_the_environment_plays_no_part(proxy, s3_port, monkeypatch):
    with closing(Proxy(s3_port)) as decoy:
        for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_METADATA_ENDPOINT"):
            monkeypatch.setenv(name, decoy.environment["AWS_ENDPOINT_URL"])
        monkeypatch.setenv("HTTP_PROXY", decoy.environment["AWS_ENDPOINT_URL"])
        monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
        monkeypatch.setenv("AWS_SESSION_TOKEN", "outdated")
        target = BucketTarget(f"s3://{BUCKET}/pages", BucketAccess.given_in(proxy.environment))
        stamp = await target.put("other/one", b"0123456789")
        assert not decoy.requests
    keys = [f"folder/{number:04}" for number in range(1010)]
    await for_each(keys, lambda key: target.put(key, b""))
    assert [entry.key for entry in await target.list("folder")] == keys
    assert any("continuation-token" in path for _, path, *_ in proxy.requests)
    assert [(entry.size_bytes, entry.stamp) for entry in await target.list("other")] == [(10, stamp)]
    assert [await target.get("other/one", *span) for span in ((2, 3), (8, 5), (20, 5))] == [b"234", b"89", b""]
    for _ in range(2):
        await target.delete("other/one")
    assert await target.get("other/one", 0, 5) == b""


async def test_a_failure_never_repeats_the_credentials(proxy):
    wrong = BucketAccess.given_in({**proxy.environment, "AWS_SECRET_ACCESS_KEY": "wrong"})
    with pytest.raises(TargetError, match=r"^refuses the credentials \(HTTP 403\)$"):
        await BucketTarget(f"s3://{BUCKET}", wrong).put("key", b"x")
    assert "wrong" not in repr(wrong)


async def test_a_bucket_that_keeps_versions_is_left_with_none_of_what_was_deleted(proxy):
    client = S3Client("versioned", access := BucketAccess.given_in(proxy.environment), lambda host: None)
    target = BucketTarget("s3://versioned/ocean", access)
    await client.request("PUT", "")
    setting = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"
    await client.request("PUT", "", {"versioning": ""}, body=setting)
    for name in ("deleted", "deleted", "deleted-not", "hidden"):
        await target.put(f"folder/{name}", b"data")
    await client.delete("ocean/folder/hidden")
    await target.delete("folder/deleted")
    assert await target.erase_hidden("folder")
    left = await client.document("ListVersionsResult", {"versions": "", "prefix": "ocean/folder/"})
    assert [each.text for each in left.iter("Key")] == ["ocean/folder/deleted-not"]


def test_the_warning_that_a_target_is_away_goes_when_it_answers_again(fleet, proxy):
    ann = fleet.founder().mount()
    ann.client.export_key(key_of(fleet))
    ann.ctl("archive", "set", "--need", "1", f"s3://{BUCKET}/back", env={**ann.environment, **proxy.environment})
    ann.go_offline()
    wait_for(lambda: "offline" in "".join(ann.client.archive_status().warnings), "the warning")
    proxy.fault = lambda method: "throttle" if method == "PUT" else None  # so no round ends meanwhile
    ann.go_online()
    report = ann.client.archive_status()
    assert report.targets[0].reachable and "offline" not in "".join(report.warnings)


def test_archiving_offloading_and_recovery_outlast_throttling_and_outages(fleet, proxy):
    ann, urls = fleet.founder().mount(), [f"s3://{BUCKET}/{name}" for name in ("one", "two", "three")]
    ann.client.export_key(key_of(fleet))
    ann.ctl("archive", "set", "--need", "2", *urls, env={**ann.environment, **proxy.environment})
    assert stat.S_IMODE((ann.state / "archive.credentials").stat().st_mode) == 0o600
    faults = cycle(["throttle", None, None, "drop", None, None, "cut", None, None])
    proxy.fault = lambda method: next(faults)
    (ann.root / "first").write_bytes(noise(1, 3 * MIB))
    wait_for(lambda: safety(ann.client.archive_now()) == 1, "all three to have it")

    puts, version = count(), ann.status().version
    proxy.fault = lambda method: "fail" if method == "PUT" and next(puts) >= 4 else None
    (ann.root / "second").write_bytes(noise(2, 18 * MIB))
    with pytest.raises(OceanError, match="HTTP 500"):
        ann.client.archive_now()
    report = ann.client.archive_status()
    assert version <= report.version < report.newest and safety(report) == 1
    proxy.fault = lambda method: None
    ann.restart()
    wait_for(lambda: ann.client.archive_status().version == report.newest, "archiving to go on")

    ann.client.archive_offload()
    ann.restart()
    ann.client.archive_status()
    proxy.requests.clear()
    with (ann.root / "second").open("rb", buffering=0) as file:
        file.seek(5 * MIB)
        assert file.read(100) == noise(2, 18 * MIB)[5 * MIB :][:100]
    spans = [span.removeprefix("bytes=").split("-") for _, _, span, _ in proxy.requests if span]
    assert 0 < sum(int(last) - int(first) for first, last in spans) < 3 * MIB

    ann.go_offline()
    assert all("offline" in each.problem for each in ann.client.archive_status().targets)
    ann.stop()
    kept = ann.log().encode() + b"".join(path.read_bytes() for path in ann.state.glob("store/packs/*"))
    assert not any(value.encode() in kept for value in KEYS.values())
    outage = chain(["throttle", "cut"], ["drop"] * 2 * (RETRIES + 1), faults)
    proxy.requests.clear()

    def is_midway():
        return any(int(span.rpartition("-")[2]) > MIB // 4 for _, _, span, _ in proxy.requests if span)

    proxy.fault = lambda method: next(outage) if is_midway() else None
    heir = recovered(fleet, urls[:0:-1], environment=proxy.environment)
    assert (heir.root / "second").read_bytes() == noise(2, 18 * MIB)
    assert {fault for *_, fault in proxy.requests} == {None, "throttle", "drop", "cut"}
