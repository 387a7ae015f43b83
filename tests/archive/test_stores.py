"""An archiver whose bucket is in a store that is full, cold, busy, private or keeps versions."""

import errno
import time
from contextlib import closing

import pytest

from oceanfs import OceanError
from testkit.archives import MIB, bytes_in, key_of, noise, recovered, safety
from testkit.devices import wait_for
from tests.archive.stand_in import StandIn, Version, WebProxy, private_certificate

URL, DATA = "s3://bucket/ocean", noise(1, MIB)


@pytest.fixture
def ann(fleet):
    ann = fleet.founder().mount()
    ann.client.export_key(key_of(fleet))
    (ann.root / "file").write_bytes(DATA)
    return ann


def drop_the_file(ann):
    (ann.root / "file").unlink()
    ann.client.drop_history()
    ann.client.gc()
    return ann.client.archive_now()


def test_a_full_bucket_holds_no_space_back_and_catches_up(fleet, ann, store):
    ann.client.archive_set(1, [directory := fleet.directory / "target", URL], store.environment)
    ann.client.archive_now()
    store.room_bytes = store.stored_bytes()
    (ann.root / "new").write_bytes(noise(2, MIB // 4))
    assert "is full" in ann.client.archive_now().targets[1].problem
    drop_the_file(ann)
    assert safety(ann.client.archive_now()) == 1
    assert store.stored_bytes() < MIB // 2 and bytes_in(directory) < MIB // 2


def test_cold_fragments_are_named_not_counted_and_left_alone(fleet, ann, store):
    ann.client.archive_set(1, [URL], store.environment)
    store.rules = "<Rule><Status>Enabled</Status><Transition><StorageClass>GLACIER</StorageClass></Transition></Rule>"
    with pytest.raises(OceanError, match="lifecycle rule"):
        ann.client.archive_offload()
    store.rules = ""
    ann.client.archive_offload()
    ann.restart()
    ann.client.archive_now()
    store.shows_class = False
    store.set_cold(True)
    cold = {key: version for key, version in store.visible().items() if len(version.data) > MIB}
    report = ann.client.archive_status()
    assert not report.recoverable and not report.targets[0].complete and "cold storage" in report.targets[0].problem
    assert any(URL in warning for warning in ann.status().warnings)
    with pytest.raises(OSError) as raised:
        (ann.root / "file").read_bytes()
    assert raised.value.errno == errno.EIO
    with pytest.raises(OceanError, match="cold storage"):
        ann.client.archive_offload()
    with pytest.raises(OceanError, match="cold storage"):
        recovered(fleet, [URL], environment=store.environment)

    (ann.root / "new").write_text("archiving goes on")
    report = ann.client.archive_now()
    assert report.version == report.newest and cold and cold.items() <= store.visible().items()
    store.set_cold(False)
    report = ann.client.archive_status()
    assert report.recoverable and report.targets[0].complete and report.targets[0].problem is None
    assert (ann.root / "file").read_bytes() == DATA


def test_a_cold_bucket_is_no_reason_to_empty_a_former_target_and_can_itself_be_left(fleet, ann, store):
    ann.client.archive_set(1, [old := fleet.directory / "old", URL], store.environment)
    ann.client.archive_now()
    store.set_cold(True)
    ann.client.archive_set(1, [URL], {})
    assert ann.client.archive_now().recoverable and bytes_in(old) > MIB

    old.rename(fleet.directory / "gone")
    ann.client.archive_set(1, [new := fleet.directory / "new"])
    assert ann.client.archive_now().targets[0].complete
    assert (recovered(fleet, [new]).root / "file").read_bytes() == DATA


def test_a_bucket_that_deletes_nothing_is_refused_or_if_in_use_still_counts(ann, store):
    def refuse_deletes(method, key, query):
        return method == "DELETE" and (403, "AccessDenied")

    store.refuse = refuse_deletes
    with pytest.raises(OceanError, match="deletes nothing"):
        ann.client.archive_set(1, [URL], store.environment)
    store.keeps_versions, store.refuse = True, lambda method, key, query: "versions" in query and (501, "No")
    with pytest.raises(OceanError, match="keeps old versions"):
        ann.client.archive_set(1, [URL], store.environment)

    store.keeps_versions, store.refuse = False, lambda *request: None
    ann.client.archive_set(1, [URL], store.environment)
    ann.client.archive_now()
    store.refuse = refuse_deletes
    report = drop_the_file(ann)
    assert report.recoverable and report.targets[0].complete and "deletes nothing" in report.targets[0].problem
    store.refuse = lambda *request: None
    assert ann.client.archive_now().targets[0].problem is None and store.stored_bytes() < MIB // 4


def test_a_bucket_that_keeps_versions_keeps_no_dropped_history(ann, store):
    store.keeps_versions = True
    ann.client.archive_set(1, [URL], store.environment)
    ann.client.archive_now()
    ann.stop()
    hidden_earlier = f"{next(iter(store.visible())).rpartition('/')[0]}/{'0' * 32}.1.0"
    store.objects[hidden_earlier] = [Version(None), Version(DATA)]
    drop_the_file(ann.mount())
    wait_for(lambda: store.stored_bytes() < MIB // 4 and not store.objects[hidden_earlier], "the space")


def test_the_authority_and_the_proxy_stay_with_the_target_and_a_read_waits_while_it_is_busy(fleet, ann):
    authority = private_certificate(fleet.directory / "ca.pem")
    with closing(StandIn(authority)) as store, closing(WebProxy(store.server_port, None)) as proxy:
        route = {"AWS_CA_BUNDLE": str(authority), "https_proxy": f"127.0.0.1:{proxy.server_port}", "no_proxy": ""}
        ann.ctl("archive", "set", "--need", "1", URL, env={**ann.environment, **store.environment, **route})
        assert b"PRIVATE KEY" not in (ann.state / "archive.credentials").read_bytes()
        authority.unlink()
        ann.client.archive_offload()
        ann.restart()
        busy_until_s = time.monotonic() + 6
        store.refuse = lambda *request: time.monotonic() < busy_until_s and (503, "SlowDown")
        assert (ann.root / "file").read_bytes() == DATA
        ann.stop()
        assert 0 < store.connections <= proxy.tunnels
