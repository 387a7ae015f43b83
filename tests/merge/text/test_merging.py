import random

import pytest

from oceanfs.merge.text.merging import MAX_TEXT_BYTES, MergedText, MergeMethod, append_text, is_text, merge_text

BOM = b"\xef\xbb\xbf"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


def merged(base: bytes, ours: bytes, theirs: bytes) -> bytes | None:
    result = merge_text(b"log", base, ours, theirs, is_appended=True)
    return None if result is None else result.data


def appended(base_tail: bytes, our_tail: bytes, added: bytes) -> bytes | None:
    return append_text(b"log", b"", base_tail, our_tail, added)


def marked(text: str, codec: str) -> bytes:
    return ("\ufeff" + text).encode(codec)


def test_a_merge_says_which_rule_made_it() -> None:
    assert merge_text(b"log", b"a\n", b"A\n", b"a\nb\n") == MergedText(b"A\nb\n", MergeMethod.APPENDS)
    assert merge_text(b"log", b"a\n", b"a\nb\n", b"A\n") == MergedText(b"A\nb\n", MergeMethod.LINES)


@pytest.mark.parametrize("codec", ["utf-8", *WIDE])
def test_a_sample_is_text_wherever_it_is_cut(codec: str) -> None:
    data = marked("é\t😀\x1b[0m\a\b\f\r\n", codec)
    assert all(is_text(data[:size]) for size in range(4, len(data)))


@pytest.mark.parametrize("data", [b"a\0\n", b"a\x01\n", "a\n".encode("utf-16-le"), b"\xff\xfe\x00\xdc\n\x00"])
def test_binary_data_in_any_version_is_not_merged(data: bytes) -> None:
    assert not is_text(data)
    assert merged(data, b"b\n", b"b\n") is merged(b"", data, b"b\n") is merged(b"", b"b\n", data) is None
    assert appended(b"", data, b"b\n") is appended(b"", b"b\n", data) is None


def test_an_oversized_file_is_not_merged() -> None:
    assert merged(b"", b"a\n", b"x" * (MAX_TEXT_BYTES + 1)) is None


def test_a_file_of_very_many_lines_merges_only_by_appending() -> None:
    base = b"x\n" * 600_000
    assert merged(base, b"A\n" + base, base + b"B\n") == b"A\n" + base + b"B\n"
    assert merged(base, base + b"B\n", b"A\n" + base) is None


@pytest.mark.parametrize("codec", ["utf-8", *WIDE])
def test_a_marked_file_keeps_its_encoding(codec: str) -> None:
    assert merged(*(marked(text, codec) for text in ("a\nb\n", "Ċ\nb\n", "a\n😀\n"))) == marked("Ċ\n😀\n", codec)
    assert merged(b"", marked("a\n", codec), marked("b\n", codec)) == marked("a\nb\n", codec)


@pytest.mark.parametrize(("codec", "word"), [("latin-1", "café"), ("shift-jis", "表示"), ("cp1251", "да")])
def test_legacy_encodings_merge_as_bytes(codec: str, word: str) -> None:
    base, ours, theirs, both = (
        t.replace("W", word).encode(codec) for t in ("W\nb\n", "WW\nb\n", "W\nW!\n", "WW\nW!\n")
    )
    assert merged(base, ours, theirs) == both


def test_a_utf8_mark_merges_three_ways() -> None:
    assert merged(b"a\nb\n", BOM + b"a\nb\n", b"A\nb\n") == BOM + b"A\nb\n"
    assert merged(BOM + b"a\nb\n", BOM + b"A\nb\n", b"a\nB\n") == b"A\nB\n"


@pytest.mark.parametrize(
    ("base", "ours", "theirs"),
    [
        (b"a\n", marked("a\n", "utf-16-le"), b"a\nb\n"),
        (b"a\n", b"a\n\xc3\xa9\n", b"a\n\xe9\n"),
        (b"a\n", b"a\n\xc3\xa9\n", b"a\ncaf\xe9"),
        (b"a\n", BOM + b"a\n", b"a\n\xe9\n"),
        (b"\xe9\na\n", b"\xc3\xa9\na\n", b"\xe9\na\n\xe8\n"),
        (b"\xe9\n", b"\xe9\n\xc3\xa9\n", b"\xe9\n\xe8\n"),
        (b"\xe9\na\nb\n", b"\xe9\n\xc3\xa9\nb\n", b"\xe9\na\n\xe8\n"),
    ],
)
def test_encodings_are_never_mixed(base: bytes, ours: bytes, theirs: bytes) -> None:
    assert merged(base, ours, theirs) is merged(base, theirs, ours) is None


@pytest.mark.parametrize("old", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize("new", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize("edit", [b"a|B|c|", b"a|b|c|d|", b"a|b|c"])
def test_an_edit_takes_the_endings_that_the_other_side_converted_to(old: bytes, new: bytes, edit: bytes) -> None:
    base, converted, edited = b"a|b|c|".replace(b"|", old), b"A|b|c|".replace(b"|", new), edit.replace(b"|", old)
    assert merged(base, converted, edited) == merged(base, edited, converted) == b"A" + edit[1:].replace(b"|", new)


@pytest.mark.parametrize(
    ("base", "ours", "theirs", "result"),
    [
        (b"a\r\nb\nc\rd\n", b"a\r\nb\nC\rd\n", b"A\r\nb\nc\rD\n", b"A\r\nb\nC\rD\n"),
        (b"a\nb\n", b"A\r\nb\r\n", b"a\rB\r", None),
        (b"a\nb\r\n", b"a\rb\r\n", b"a\n\nb\r\n", None),
        (b"a\nb", b"A\nb", b"a\nB", b"A\nB"),
        (b"a\nb", b"a\nb\n", b"a\nB", b"a\nB\n"),
        (b"a\nb\n", b"a\nB\n", b"a\nb", b"a\nB"),
        (b"a\r\nb", b"a\r\nb\r\nc", b"a\r\nB", b"a\r\nB\r\nc"),
    ],
)
def test_line_endings_are_kept(base: bytes, ours: bytes, theirs: bytes, result: bytes | None) -> None:
    assert merged(base, ours, theirs) == result


@pytest.mark.parametrize("ending", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize(
    ("base", "ours", "added", "result"),
    [
        pytest.param(b"a|", b"a|x|", b"x|y|", b"a|x|x|y|", id="repeated record"),
        pytest.param(b"a|", b"", b"x|", b"x|", id="truncated log"),
        pytest.param(b"a|b", b"a|b|A", b"|B", b"a|b|A|B", id="no final newlines"),
        pytest.param(b"a|b", b"a|b|A|", b"|A|B|", b"a|b|A|A|B|", id="both finish the line"),
        pytest.param(b"a|", b"a|A", b"B|", b"a|B|A", id="before our unfinished line"),
        pytest.param(b"a|", b"a|a", b"B|", b"a|B|a", id="before our unfinished repeat"),
        pytest.param(b"a|", b"a|A", b"B", b"a|A|B", id="both unfinished"),
        pytest.param(b"a|B", b"a|A|B", b"B|", b"a|A|BB|", id="continued"),
        pytest.param(b"a|B", b"a|B|A|", b"B|", b"a|BB|A|", id="continued in its place"),
        pytest.param(b"a|B", b"a|B|AB", b"C|", b"a|BC|AB|", id="our last line only ends alike"),
        pytest.param(b"a|B", b"a|BA", b"C|", None, id="continued by both"),
        pytest.param(b"a|b|", b"a|b", b"c|", b"a|b|c", id="we removed the final newline"),
        pytest.param(b"a|b", b"a|X", b"|c|", b"a|X|c|", id="we edited the unfinished line"),
    ],
)
def test_appends_keep_lines_whole(ending: bytes, base: bytes, ours: bytes, added: bytes, result: bytes | None) -> None:
    base, ours, added = (data.replace(b"|", ending) for data in (base, ours, added))
    expected = result and result.replace(b"|", ending)
    assert merged(base, ours, base + added) == expected
    assert appended(base, ours, added) in (expected, None)


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
@pytest.mark.parametrize("flushes_mid_line", [False, True])
def test_replayed_appends_of_five_devices_keep_every_record(ending: bytes, flushes_mid_line: bool) -> None:
    for seed in range(100):
        rng = random.Random(seed)
        log = start = b"start" + ending
        records, steps = [b"start"], []
        for device in b"ABCDE":
            own = [b"%c%d record" % (device, i) if flushes_mid_line else b"tick %d" % (i % 2) for i in range(4)]
            pieces = [record + ending for record in own]
            if flushes_mid_line:
                cuts = [rng.randint(2, len(piece)) for piece in pieces]
                pieces = [half for p, cut in zip(pieces, cuts, strict=True) for half in (p[:cut], p[cut:]) if half]
            records += own
            ends = [*sorted(rng.sample(range(1, len(pieces)), 3)), len(pieces)]
            steps.append([start + b"".join(pieces[:end]) for end in [0, *ends]])
        while steps:
            versions = rng.choice(steps)
            result = merged(versions.pop(0), log, versions[0])
            assert result is not None, seed
            log, steps = result, [versions for versions in steps if len(versions) > 1]
        assert sorted(log.removesuffix(ending).split(ending)) == sorted(records), seed


def test_tails_may_be_cut_anywhere() -> None:
    base, ours = "é😀\r\nzwölf\r\n".encode(), "é😀\r\nzwölf\r\nü\r\nhal".encode()
    for cut in range(9):
        assert appended(base[cut:], ours[cut:], "ß\r\n".encode()) == ours[cut:-3] + "ß\r\nhal".encode()


@pytest.mark.parametrize(
    ("base_tail", "our_tail", "added"),
    [
        pytest.param(b"a\nb\n", b"a\r\nb\r\n", b"c\n", id="converted endings"),
        pytest.param(b"a\n", b"a\n\xc3\xa9\n", b"\xe9\n", id="mixed encodings"),
        pytest.param(b"a\n", b"a very long line", b"c\n", id="our line begins before the tail"),
        pytest.param(b"a\nb", b"a\nb\nA\n", b"c\n", id="their line is no longer last"),
    ],
)
def test_an_unsafe_append_to_a_tail_is_refused(base_tail: bytes, our_tail: bytes, added: bytes) -> None:
    assert appended(base_tail, our_tail, added) is None


def test_no_added_word_is_lost_or_joined_to_the_other_sides() -> None:
    rng = random.Random(4)
    for _ in range(5000):
        tokens = [b"a", b"b", *rng.sample([b"\n", b"\n", b"\r\n", b"\r"], rng.randint(1, 2))]
        base = rng.choices(tokens, k=rng.randint(0, 8))
        sides = []
        for word in (b"X", b"Y"):
            at = rng.choice([len(base), rng.randint(0, len(base))])
            new = [*rng.choices(tokens, k=rng.randint(0, 2)), word, *rng.choices(tokens, k=rng.randint(0, 2))]
            sides.append(b"".join(base[:at] + new + base[at + rng.randint(0, 2) :]))
        if (result := merged(b"".join(base), *sides)) is not None:
            assert result.count(b"X") == result.count(b"Y") == 1
            assert not any(b"X" in line and b"Y" in line for line in result.splitlines())
