import time
from datetime import datetime

import pytest

from oceanfs.volume.when import (
    BadWhen,
    Moment,
    SnapshotName,
    VersionNumber,
    VguidPrefix,
    check_snapshot_name,
    parse_when,
)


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
        ("42", VersionNumber(42)),
        ("0", VersionNumber(0)),
        ("before-upgrade", SnapshotName(b"before-upgrade")),
        ("abcdef01234", SnapshotName(b"abcdef01234")),
        ("ABCDEF012345", VguidPrefix("abcdef012345")),
        ("123456789012", VguidPrefix("123456789012")),
        ("٤٢", SnapshotName("٤٢".encode())),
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


SPELLINGS = {
    ns("2026-12-21T23:00Z") - 1: [
        *("21 Dec 2026", "December 21, 2026", "21st of December 2026", "21-DEC-2026", "Mon, 21 Dec 2026", "21 dec"),
        *("2026/12/21", "2026.12.21", "20261221", "21/12/2026", "12/21/2026", "21.12.2026", "Yesterday", "last monday"),
    ],
    ns("2026-12-21T13:30Z"): [
        *("21 Dec 2026 14:30", "Dec 21, 2026 at 2:30 PM", "2026/12/21 14:30:00", "2026-12-21_14:30", "1797859800"),
        *("Mon, 21 Dec 2026 08:30:00 -0500", "Mon Dec 21 13:30:00 UTC 2026", "2026-12-21 19:00 +05:30", "10 hours ago"),
        *("20261221T133000Z", "yesterday 2:30pm", "2026-12-21T16:30+03", "2026-12-21 15:30 GMT+2", "9h60m-ago"),
        *("14:30 21 Dec 2026", "2026-12-21 14:30:00.000000000 +0100", "2026-12-21T19:00+0530"),
    ],
    ns("2026-12-21T23:00Z"): ["12am", "today 00:00", "30 minutes ago"],
    ns("2026-04-04T22:00Z") - 1: ["04/04/2026", "2026-4-4"],
    ns("2025-12-25T23:00Z") - 1: ["25 Dec"],
}


def test_the_usual_spellings_of_a_time_agree():
    meanings = {text: Moment(time_ns) for time_ns, texts in SPELLINGS.items() for text in texts}
    assert {text: parse_when("@" + text, NOW_NS) for text in meanings} == meanings


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("@03/04/2026", "3 April or 4 March; write 2026-04-03 or 2026-03-04"),
        ("@3.4.2026 14:30", "3 April or 4 March"),
        ("@21/12/26", "write the year in full"),
        ("@21 Dec 26", "write the year in full"),
        ("@2026-12-21 14:30 IST", "several time zones"),
        ("@Tue 21 Dec 2026", "is a Monday"),
        ("@1:30 ago", "hours and minutes"),
    ],
)
def test_a_time_with_two_readings_is_refused_with_the_reason(text, reason):
    with pytest.raises(BadWhen, match=reason):
        parse_when(text, NOW_NS)


@pytest.mark.parametrize("text", ["2026-12-21", "21 Dec 2026", "yesterday", "monday", "2h-ago", "14:30"])
def test_a_name_that_looks_like_a_time_is_still_a_name(text):
    assert parse_when(text, NOW_NS) == SnapshotName(check_snapshot_name(text))
