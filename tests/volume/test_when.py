import time
from datetime import datetime

import pytest

from oceanfs.volume.when import BadWhen, Moment, Name, Number, VguidPrefix, check_snapshot_name, parse_when


def ns(text):
    return int(datetime.fromisoformat(text).timestamp()) * 10**9


NOW_NS = ns("2026-12-21T23:30Z")


@pytest.fixture(autouse=True)
def central_european_time(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("42", Number(42)),
        ("0", Number(0)),
        ("before-upgrade", Name(b"before-upgrade")),
        ("abcdef01234", Name(b"abcdef01234")),
        ("ABCDEF012345", VguidPrefix("abcdef012345")),
        ("123456789012", VguidPrefix("123456789012")),
        ("٤٢", Name("٤٢".encode())),
        ("@2026-12-21", Moment(ns("2026-12-21T23:00Z") - 1)),
        ("@2026-03-29", Moment(ns("2026-03-29T22:00Z") - 1)),
        ("@2026-12-21T14:30", Moment(ns("2026-12-21T13:30Z"))),
        ("@2026-12-21 14:30:05+03:00", Moment(ns("2026-12-21T11:30:05Z"))),
        ("@2026-12-21T14:30:05.25Z", Moment(ns("2026-12-21T14:30:05Z") + 250_000_000)),
        ("@yesterday", Moment(ns("2026-12-21T23:00Z") - 1)),
        ("@now", Moment(NOW_NS)),
        ("@2h-ago", Moment(ns("2026-12-21T21:30Z"))),
        ("@1.5d-ago", Moment(ns("2026-12-20T11:30Z"))),
    ],
)
def test_each_spelling_has_one_meaning(text, meaning):
    assert parse_when(text, NOW_NS) == meaning


@pytest.mark.parametrize("text", ["@", "@soon", "@2026-13-01", "@9999-12-31", "@2026-12-21T25:00", "@-2h-ago", "@2h"])
def test_a_malformed_time_is_refused_with_examples(text):
    with pytest.raises(BadWhen, match="@2h-ago"):
        parse_when(text, NOW_NS)


@pytest.mark.parametrize("text", ["42", "@soon", "abcdef012345", "", ".", "..", "a/b", "a\0", "é" * 128])
def test_a_snapshot_cannot_have_a_name_that_means_something_else(text):
    with pytest.raises(BadWhen):
        check_snapshot_name(text)


def test_a_snapshot_name_may_be_any_other_bytes():
    assert check_snapshot_name("v1.0 \udcff") == b"v1.0 \xff"
