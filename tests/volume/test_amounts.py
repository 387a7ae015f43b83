import pytest

from oceanfs.volume.amounts import ambiguity_in, parse_duration_s, parse_rate_bytes_per_s, parse_size_bytes

SIZES = {
    3 << 29: [
        "1.5 GB",
        "1.5G",
        "1,5 GiB",
        "1536m",
        " 1.5\u00a0gigabytes ",
        "1 536 MB",
        "1,610,612,736",
        "1610612736 B",
    ],
    512: ["512", "512 bytes", ".5k", "0,5 KB", "0,500 KB"],
    None: ["", "G", "-1G", "1,500 MB", "1.2.3G", "1 G B", "1e9", "10 Mbit", "٤G", "9" * 200, "nan", "1 2 G"],
}
DURATIONS = {
    5400: [
        "1h30m",
        "1h 30m",
        "1.5h",
        "1,5 hours",
        "90 min",
        "1 hour and 30 minutes",
        "1 hr, 30 mins",
        "01:30:00",
        "PT1H30M",
    ],
    7200: ["2 hours", "2H", "2-hours"],
    0.25: ["250ms", ".25 s"],
    30 * 86_400: ["30d", "a month", "1mo", "P1M", "4 weeks 2 days"],
    None: ["", "90", "h", "1h30", "30m1h", "1h1h", "1:30", "-1h", "1 fortnight", "1,500s", "P", "1h,", "1d" * 99],
}
RATES = {
    2 << 20: ["2M", "2M/s", "2 MB/s", "2 MiB / sec", "2MBps", "2 megabytes per second"],
    1_250_000: ["10 Mbit/s", "10Mbps", "10 mbit", "0.01 Gbps", "10 megabits a second"],
    None: ["10 Mb/s", "10 mb/s", "2M/h", "/s"],
}


@pytest.mark.parametrize(
    ("parse", "spellings"), [(parse_size_bytes, SIZES), (parse_duration_s, DURATIONS), (parse_rate_bytes_per_s, RATES)]
)
def test_each_spelling_has_one_meaning_or_none(parse, spellings):
    meanings = {text: meaning for meaning, texts in spellings.items() for text in texts}
    assert {text: parse(text) for text in meanings} == meanings


@pytest.mark.parametrize(
    ("text", "reason"), [("1,500 MB", "1500 or 1.5"), ("8 Mb/s", "bits or bytes"), ("1:30", "hours")]
)
def test_an_amount_with_two_readings_has_its_reason(text, reason):
    assert reason in ambiguity_in(text)
