"""Scrapes real daemons."""

import shutil
import socket
import urllib.error
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from testkit.devices import Fleet, Pair, free_address, wait_for

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def text_at(address, path="/metrics"):
    with OPENER.open(f"http://{address}{path}", timeout=60) as reply:
        return reply.read().decode()


def scrape(address):
    """By name, or by name and the labels' values."""
    samples = (each for family in text_string_to_metric_families(text_at(address)) for each in family.samples)
    named = (
        (each.name.removeprefix("oceanfs_"), *dict(sorted(each.labels.items())).values(), each) for each in samples
    )
    return {key[0] if len(key) == 1 else tuple(key): each.value for *key, each in named}


def connect(address):
    host, port = address.split(":")
    return socket.create_connection((host, int(port)), timeout=60)


def is_open(address):
    try:
        connect(address).close()
    except ConnectionError:
        return False
    return True


@pytest.fixture
def address(pair: Pair):
    pair.bob.configure("metrics", address := free_address())
    yield address
    pair.bob.configure("metrics")


def test_metrics_follow_an_update_from_pending_to_committed(pair: Pair, address: str) -> None:
    before = scrape(address)
    assert (before["quorum"], before["commit_lag_seconds"], before["pending_updates", "here"]) == (1, 0, 0)
    assert (before["members", "connected"], before["voter_connected", "ann"], before["mounted"]) == (2, 1, 1)
    assert "cache_used_bytes" not in before and "archive_recoverable" not in before

    pair.bob.go_offline()
    (pair.there / "secret-name").write_bytes(bytes(range(256)) * 100)
    apart = wait_for(lambda: (found := scrape(address))["commit_lag_seconds"] > 0 and found, "the lag")
    assert (apart["quorum"], apart["offline"], apart["voter_connected", "ann"]) == (0, 1, 0)
    assert apart["pending_updates", "here"] >= 1

    pair.bob.go_online()
    pair.settle()
    after = scrape(address)
    assert (after["commit_lag_seconds"], after["pending_updates", "here"]) == (0, 0)
    assert after["version"] == pair.bob.status().version > before["version"]
    assert after["commit_duration_seconds_count"] >= 1
    assert after["commit_duration_seconds_sum"] >= apart["commit_lag_seconds"]
    assert all(after[name] > before[name] for name in ("sent_bytes_total", "received_bytes_total"))
    creations = after["fuse_request_duration_seconds_count", "create"]
    assert creations == after["fuse_request_duration_seconds_bucket", "+Inf", "create"] >= 1
    assert "secret-name" not in text_at(address)


def test_bad_and_silent_callers_do_not_keep_a_scraper_out(address: str) -> None:
    with ExitStack() as held:
        for _ in range(20):
            held.enter_context(connect(address))
        (rude := held.enter_context(connect(address))).sendall(b"\xff\x00 nonsense\n\n")
        assert rude.recv(100).startswith(b"HTTP/1.1 404")
        with pytest.raises(urllib.error.HTTPError, match="404") as refused:
            text_at(address, "/other")
        refused.value.close()
        assert scrape(address)["quorum"] == 1


def test_config_moves_the_port_and_refuses_one_that_is_taken(pair: Pair, address: str) -> None:
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in pair.bob.refusal("config", "metrics", f"127.0.0.1:{taken.getsockname()[1]}")
    assert scrape(address)["quorum"] == 1
    assert address in (pair.bob.state / "config.toml").read_text()
    pair.bob.configure("metrics", other := free_address())
    assert (is_open(address), is_open(other)) == (False, True)
    pair.bob.configure("metrics")
    assert not is_open(other)


def test_a_lone_device_outwaits_a_taken_port_and_reports_its_archive(fleet: Fleet, tmp_path: Path) -> None:
    ann = fleet.device("ann").init()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ann.ctl("config", "metrics", address := f"127.0.0.1:{taken.getsockname()[1]}")
        assert any("config metrics" in warning for warning in ann.start().status().warnings)
        ann.configure("log_level", "info")
    wait_for(lambda: not any("config metrics" in warning for warning in ann.status().warnings), "the port")
    assert scrape(address)["mounted"] == 0

    targets = [tmp_path / name for name in "abc"]
    for target in targets:
        target.mkdir()
    ann.client.archive_set(2, targets)

    def health():
        found = scrape(address)
        return found["archive_recoverable"], found["archive_spare_targets"], found["archive_targets", "away"]

    ann.client.archive_now()
    assert health() == (1, 1, 0)
    assert scrape(address)["archive_bytes"] > 0
    for target, expected in zip(targets, [(1, 0, 1), (0, 0, 2)], strict=False):
        shutil.rmtree(target)
        ann.client.archive_status()
        assert health() == expected
    assert scrape(address)["archive_failing"] == 1
    assert str(tmp_path) not in text_at(address)

    lazy = fleet.lazy(ann, "lazy", "4M")
    lazy.configure("metrics", address := free_address())
    assert 0 <= scrape(address)["cache_used_bytes"] <= scrape(address)["cache_limit_bytes"] == 4 << 20
