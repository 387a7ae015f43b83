"""A bucket as a target, against a stand-in and with no daemon."""

import socket
from contextlib import closing
from dataclasses import make_dataclass
from datetime import UTC, datetime
from itertools import count

import pytest

from oceanfs import OceanError
from oceanfs.archive.bucket import BucketTarget
from oceanfs.archive.s3 import client, versions
from oceanfs.archive.s3.access import BucketAccess
from oceanfs.archive.s3.answers import S3Answer
from oceanfs.archive.s3.cold_storage import LARGE_BYTES, SAMPLE
from oceanfs.archive.s3.signing import signed_headers, url_of
from oceanfs.archive.target import OnlyHidden, TargetError, TargetFull
from oceanfs.encoding.records import decode, encode
from tests.archive.seaweed import KEYS
from tests.archive.stand_in import StandIn, Version, WebProxy, private_certificate


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(client, "FIRST_PAUSE_S", 0.001)
    monkeypatch.setattr(client, "LAST_PAUSE_S", 0.001)


def bucket(store, **variables):
    return BucketTarget("s3://bucket", BucketAccess.given_in(store.environment | variables))


async def cold_in(target):
    return {each.key for each in await target.list("f") if each.is_cold}


@pytest.mark.parametrize(
    ("path", "query", "headers", "signature"),
    [
        ("test.txt", {}, {"range": "bytes=0-9"}, "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"),
        ("", {"prefix": "J", "max-keys": "2"}, {}, "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7"),
    ],
)
def test_signatures_are_those_of_amazons_examples(path, query, headers, signature):
    keys = "AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", ""
    access = BucketAccess("https://examplebucket.s3.amazonaws.com", "us-east-1", *keys)
    url, then = url_of(access.endpoint, path, query), datetime(2013, 5, 24, tzinfo=UTC)
    assert signed_headers(access, "GET", url, headers, b"", then)["authorization"].endswith(signature)


@pytest.mark.parametrize(
    "refusal",
    [
        (507, "XMinioStorageFull"),
        (400, "QuotaExceeded"),
        (403, "QuotaExceeded"),
        (400, "XMinioAdminBucketQuotaExceeded"),
        (403, "AccessDenied", "<Message>Cannot upload files, storage cap exceeded.</Message>"),
    ],
)
async def test_a_full_store_is_known_as_full_at_once(store, refusal):
    store.room_bytes, store.when_full = 0, refusal
    with pytest.raises(TargetFull, match="is full"):
        await bucket(store).put("key", b"x")
    assert len(store.requests) == 1


@pytest.mark.parametrize("uses_tls", [False, True])
async def test_a_full_store_that_hangs_up_before_an_upload_ends_is_known_as_full(tmp_path, uses_tls):
    authority = str(private_certificate(tmp_path / "ca.pem"))
    with closing(StandIn(authority if uses_tls else None)) as store:
        store.room_bytes, store.reads_refused_bodies = 0, False
        with pytest.raises(TargetFull):
            await bucket(store, AWS_CA_BUNDLE=authority).put("key", bytes(16 << 20))


@pytest.mark.parametrize(
    ("refusal", "clock_ahead_s", "cause"),
    [
        ((400, "AuthorizationHeaderMalformed", "<Region>eu-west-2</Region>"), 0, "AWS_REGION=eu-west-2"),
        ((400, "AuthorizationHeaderMalformed", "<Region>$(reboot)</Region>"), 0, "^is in another region or"),
        ((301, "PermanentRedirect"), 0, "^is in another region or"),
        ((403, "RequestTimeTooSkewed"), 3600, "clock is 60 minutes ahead of this machine's"),
        ((403, "SignatureDoesNotMatch"), -7200, "clock is 120 minutes behind"),
        ((403, "RequestTimeTooSkewed"), 0, "its clock and this machine's disagree"),
        ((403, "SignatureDoesNotMatch"), 0, "^refuses the credentials"),
        ((400, "ExpiredToken"), 0, "have expired"),
        ((404, "NoSuchBucket"), 0, "^has no such bucket"),
        ((500, "<unclosed>"), 0, r"^answers with an error \(HTTP 500\)$"),
    ],
)
async def test_a_refusal_is_named_by_its_cause(store, refusal, clock_ahead_s, cause):
    store.refuse, store.clock_ahead_s = lambda *request: refusal, clock_ahead_s
    with pytest.raises(TargetError, match=cause):
        await bucket(store).get("key", 0, 1)


async def test_a_server_that_cannot_be_reached_is_named_by_the_cause(store):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        closed = f"http://127.0.0.1:{unused.getsockname()[1]}"
        for variables, cause in [
            ({"AWS_ENDPOINT_URL": closed}, r"^does not answer \(Connection refused\)"),
            ({"http_proxy": closed}, "^is behind a proxy that does not answer"),
        ]:
            with pytest.raises(TargetError, match=cause):
                await bucket(store, **variables).get("key", 0, 1)
    assert not store.requests


async def test_only_what_was_saved_decides_whom_to_trust_and_which_proxy_to_use(tmp_path, monkeypatch):
    authority = str(private_certificate(tmp_path / "ca.pem"))
    with closing(StandIn(authority)) as store, closing(WebProxy(store.server_port, "Basic bWU6cEBzcw==")) as proxy:
        monkeypatch.setenv("SSL_CERT_FILE", authority)
        with pytest.raises(TargetError, match=r"certificate that is not trusted \(self.signed"):
            await bucket(store).put("key", b"x")
        for variables in ({"AWS_CA_BUNDLE": authority}, {"SSL_CERT_FILE": authority}, {"SSL_CERT_DIR": str(tmp_path)}):
            assert await bucket(store, **variables).put("key", b"x")
        with pytest.raises(TargetError, match="another user name or password"):
            await bucket(store, HTTPS_PROXY=f"127.0.0.1:{proxy.server_port}").put("key", b"x")
        via = f"http://me:p%40ss@127.0.0.1:{proxy.server_port}"
        assert await bucket(store, AWS_CA_BUNDLE=authority, HTTPS_PROXY=via).get("key", 0, 1) == b"x"
        assert proxy.tunnels == 1


@pytest.mark.parametrize(
    ("host", "no_proxy", "is_direct"),
    [
        ("s3.lan.test", "other, .lan.test", True),
        ("s3.lan.test", "an.test", False),
        ("s3.lan.test:9000", "s3.lan.test:9000", True),
        ("127.0.0.9", "127.0.0.0/8", True),
        ("[::1]", "127.0.0.0/8", False),
        ("[::1]", "*", True),
    ],
)
def test_no_proxy_is_obeyed(host, no_proxy, is_direct):
    variables = {"AWS_ENDPOINT_URL": f"http://{host}", "ALL_PROXY": "proxy.test:3128", "NO_PROXY": no_proxy}
    assert BucketAccess.given_in(KEYS | variables).route.proxy == ("" if is_direct else "http://proxy.test:3128")


@pytest.mark.parametrize(
    ("name", "value"),
    [("AWS_CA_BUNDLE", "/no/such/file"), ("SSL_CERT_FILE", __file__), ("https_proxy", "socks5://me:hidden@proxy.test")],
)
def test_a_variable_that_cannot_work_is_named(name, value):
    with pytest.raises(OceanError, match=f"^{name} ") as raised:
        BucketAccess.given_in({**KEYS, "AWS_ENDPOINT_URL": "https://127.0.0.1", name: value})
    assert "hidden" not in str(raised.value)


def test_credentials_that_were_saved_without_a_route_still_open():
    released = make_dataclass("BucketAccess", ["endpoint", "region", "key_id", "secret", "token"])
    fields = "http://127.0.0.1", "here", "id", "secret", ""
    assert decode(BucketAccess, encode(released(*fields))) == BucketAccess(*fields, route=None)


def test_a_document_with_entities_is_refused():
    with pytest.raises(TargetError, match="as an S3 service does"):
        S3Answer(200, {}, b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>').document("a")


async def test_a_busy_store_is_waited_for_but_not_for_ever(store, monkeypatch):
    target, tries = bucket(store), count()
    store.refuse = lambda *request: (503, "SlowDown") if next(tries) < 3 * client.RETRIES else None
    assert await target.put("key", b"x") and store.connections == 1
    monkeypatch.setattr(client, "BUSY_S", 0.01)
    store.refuse = lambda *request: (429, "TooManyRequests")
    with pytest.raises(TargetError, match="too busy"):
        await target.get("key", 0, 1)


@pytest.mark.parametrize("shows_class", [True, False])
async def test_cold_objects_are_found_by_a_few_reads_and_so_is_their_return(store, shows_class):
    store.objects = {f"f/{number:02}": [Version(bytes(LARGE_BYTES if number >= 20 else 1))] for number in range(30)}
    target, store.shows_class = bucket(store), shows_class
    assert not await cold_in(target) and len(store.requests) == 1 + 2 * SAMPLE
    store.set_cold(True, lambda key, version: len(version.data) > 1)
    assert await cold_in(target) == {f"f/{number}" for number in range(20, 30)}
    store.set_cold(False)
    assert not await cold_in(target)
    store.set_cold(True, lambda key, version: key == "f/17")
    assert [await cold_in(target) for _ in range(30 // SAMPLE)][-1] == {"f/17"}


async def test_a_bucket_that_lists_its_objects_and_gives_none_is_of_no_use(store):
    store.objects["f/one"] = [Version(b"x")]
    store.refuse = lambda method, key, query: key and (403, "AccessDenied")
    with pytest.raises(TargetError, match="does not allow"):
        await bucket(store).list("f")


@pytest.mark.parametrize("tells", [True, False])
async def test_deleting_removes_every_version_of_that_object_alone(store, monkeypatch, tells):
    monkeypatch.setattr(versions, "PAGE_VERSIONS", 3)
    target, store.keeps_versions = bucket(store), True
    store.refuse = lambda method, key, query: not tells and "versioning" in query and (403, "AccessDenied")
    for key in ["f/1"] * 7 + ["f/10"]:
        await target.put(key, b"x")
    await target.delete("f/1")
    assert {key: len(each) for key, each in store.objects.items()} == {"f/1": 0, "f/10": 1}

    store.objects |= {key: [Version(None), Version(b"x")] for key in ("f/2", "f/3", "f/4", "f/5", "other/6")}
    while not await target.erase_hidden("f"):
        pass
    assert [key for key, each in store.objects.items() if each] == ["f/10", "other/6"]


async def test_versions_that_cannot_be_removed_are_hidden_and_reported(store):
    target, store.keeps_versions = bucket(store), True
    store.refuse = lambda method, key, query: "versionId" in query and (403, "AccessDenied")
    await target.put("f/1", b"x")
    with pytest.raises(OnlyHidden, match="s3:DeleteObjectVersion"):
        await target.delete("f/1")
    assert not store.visible()


@pytest.mark.parametrize(
    ("rule", "harm"),
    [
        ("<Filter/><Expiration><Days>30</Days></Expiration>", "deletes"),
        ("<Prefix>f</Prefix><Transition><StorageClass>DEEP_ARCHIVE</StorageClass></Transition>", "moves"),
        ("<Transition><StorageClass>GLACIER_IR</StorageClass></Transition>", None),
        ("<Filter><Prefix>logs/</Prefix></Filter><Expiration><Days>30</Days></Expiration>", None),
        ("<Filter><And><Tag/></And></Filter><Expiration><Days>30</Days></Expiration>", None),
        ("<Status>Disabled</Status><Expiration><Days>30</Days></Expiration>", None),
        ("<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>", None),
    ],
)
async def test_only_a_lifecycle_rule_that_takes_these_objects_away_is_harmful(store, rule, harm):
    store.rules = f"<Rule>{rule}<Status>Enabled</Status></Rule>"
    found = await bucket(store).harmful_rule("f")
    assert harm in found if harm else found is None
