import random

import pytest

from oceanfs.merge.text.lines import Hunk, Lines, diff, merge_changes
from oceanfs.merge.text.record_formats import RecordFormat


def lines(letters: str) -> Lines:
    return [letter.encode() + b"\n" for letter in letters]


def merge(base: Lines, ours: Lines, theirs: Lines) -> Lines | None:
    return merge_changes(base, diff(base, ours), diff(base, theirs))


def applied(base: Lines, changes: list[Hunk]) -> Lines:
    result = list(base)
    for change in reversed(changes):
        result[change.start : change.end] = change.lines
    return result


def edited(rng: random.Random, base: Lines, new_lines: Lines) -> Lines:
    result = list(base)
    for line in new_lines:
        at = rng.randint(0, len(result))
        result[at : at + rng.randint(0, 2)] = [line] * rng.randint(0, 1)
    return result


@pytest.mark.parametrize(
    ("base", "ours", "theirs", "merged"),
    [
        pytest.param("abcde", "Abcde", "abcdE", "AbcdE", id="distant lines"),
        pytest.param("abcd", "aBcd", "abCd", "aBCd", id="adjacent lines"),
        pytest.param("abcd", "acd", "abd", "ad", id="adjacent deletions"),
        pytest.param("abc", "aXbc", "aBc", None, id="insertion before a change"),
        pytest.param("abc", "abXc", "aBc", None, id="insertion after a change"),
        pytest.param("abc", "AXbc", "aBc", None, id="change that adds, beside another"),
        pytest.param("abc", "abXc", "ac", None, id="insertion after a deletion"),
        pytest.param("ab", "aBX", "abY", None, id="insertion beside a change that also adds"),
        pytest.param("ab", "abc", "abcd", "abcd", id="one addition begins with the other"),
        pytest.param("ab", "Abc", "abc", "Abc", id="same addition"),
        pytest.param("ab", "abX", "abY", None, id="two additions at the end"),
        pytest.param("a-b", "a-b-", "ab-", None, id="swap that may end in an insertion"),
        pytest.param("ee-abi--", "ee-abee-", "abi--ee-", None, id="rewrites that agree by chance"),
        pytest.param("abcde", "aXbcde", "aXbcdE", "aXbcdE", id="same insertion"),
        pytest.param("abcd", "aBCd", "abCD", "aBCD", id="same line within longer rewrites"),
        pytest.param("axxxb", "axxb", "AxxB", None, id="deleted repeat may or may not be the same"),
        pytest.param("abc", "aBc", "aXc", None, id="different changes"),
        pytest.param("abc", "aBc", "ac", None, id="change and deletion"),
        pytest.param("ab", "aXb", "aYb", None, id="two insertions at one place"),
        pytest.param("abcd", "ad", "abXcd", None, id="insertion inside a deletion"),
        pytest.param("abcd", "aBCd", "abXcd", None, id="insertion inside a change"),
        pytest.param("abc", "aXbc", "aXBc", None, id="insertion repeated within a neighbour"),
        pytest.param("axxxb", "axxb", "aYxxb", None, id="deleted repeat may be the changed one"),
        pytest.param("abcdef", "adebcf", "abcf", None, id="either half of a swap may have moved"),
        pytest.param("abcdef", "adebcf", "adef", None, id="or the other half"),
        pytest.param("axb", "axYxb", "axZb", None, id="insertion that could slide onto another"),
    ],
)
def test_either_order_of_sides_gives_the_same_merge(base: str, ours: str, theirs: str, merged: str | None) -> None:
    expected = None if merged is None else lines(merged)
    assert merge(lines(base), lines(ours), lines(theirs)) == expected
    assert merge(lines(base), lines(theirs), lines(ours)) == expected


@pytest.mark.parametrize(("ours", "theirs", "merged"), [("AbcX", "abcY", "AbcXY"), ("AbcXc", "abcY", "AbcXcY")])
def test_records_added_at_the_end_are_ours_then_theirs(ours: str, theirs: str, merged: str) -> None:
    base = lines("abc")
    changes = diff(base, lines(ours)), diff(base, lines(theirs))
    assert merge_changes(base, *changes, RecordFormat().join_saved) == lines(merged)


def test_a_diff_rebuilds_the_new_version_from_changes_that_do_not_touch() -> None:
    rng = random.Random(1)
    for _ in range(2000):
        alphabet = lines("abcdefghijkl"[: rng.randint(1, 12)])
        old = rng.choices(alphabet, k=rng.randint(0, 25))
        new = edited(rng, old, rng.choices(alphabet, k=rng.randint(0, 8)))
        changes = diff(old, new)
        assert applied(old, changes) == new
        assert all(changes[i].end < changes[i + 1].start for i in range(len(changes) - 1))


def test_every_new_line_is_in_a_merge_once() -> None:
    rng, merges = random.Random(2), 0
    for _ in range(2000):
        base = rng.choices(lines("abcdefgh"), k=rng.randint(0, 20))
        ours, theirs = edited(rng, base, lines("AB")), edited(rng, base, lines("XY"))
        if (merged := merge(base, ours, theirs)) is not None:
            merges += 1
            assert sorted(filter(bytes.isupper, merged)) == sorted(filter(bytes.isupper, ours + theirs))
    assert merges > 500


def test_a_few_edits_are_found_in_a_file_too_long_to_index() -> None:
    old = [b"%d\n" % i for i in range(210_000)]
    assert [change.start for change in diff(old, [b"A\n", *old[1:-1], b"B\n"])] == [0, len(old) - 1]


def test_a_gap_beyond_the_budget_is_one_change() -> None:
    rng = random.Random(3)
    old, new = (lines("<") + rng.choices(lines("ab"), k=5000) + lines(">") for _ in range(2))
    changes = diff(old, new)
    assert len(changes) == 1
    assert applied(old, changes) == new
