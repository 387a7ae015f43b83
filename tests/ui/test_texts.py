"""Text as lines, and two texts side by side."""

from hypothesis import given, settings
from hypothesis import strategies as st

from oceanfs.ui.texts import MAX_ROWS, Line, Row, lines_of, side_by_side

texts = st.lists(st.sampled_from(["a\n", "b\n", "c\n", "\n"]), max_size=40)


@settings(derandomize=True, deadline=None, database=None)
@given(texts, texts, texts)
def test_the_rows_account_for_every_line_of_both_sides(shared, left, right):
    left, right = shared + left + shared, shared + right + shared
    rows, is_cut = side_by_side(left, right)
    i = j = 0
    for row in rows:
        assert left[i : i + row.skipped] == right[j : j + row.skipped]
        i, j = i + row.skipped + bool(row.left), j + row.skipped + bool(row.right)
        assert row.left is None or row.left == Line(i, left[i - 1][:-1])
        assert row.right is None or row.right == Line(j, right[j - 1][:-1])
        assert row.skipped or row.differs != bool(row.left and row.right and row.left.text == row.right.text)
    assert (i, j, is_cut) == (len(left), len(right), False)


def test_endings_are_shown_only_where_they_are_the_difference():
    rows, _ = side_by_side(["one\r\n", "two\r\n"], ["one\r\n", "two\n"])
    assert rows == [Row(Line(1, "one"), Line(1, "one")), Row(Line(2, "two\r\n"), Line(2, "two\n"), True)]


def test_a_comparison_is_cut_at_its_limit():
    rows, is_cut = side_by_side([], ["new\n"] * (MAX_ROWS + 1))
    assert (len(rows), is_cut) == (MAX_ROWS, True)


def test_text_is_told_from_other_bytes():
    assert lines_of("é\nlast".encode("utf-16")) == lines_of("é\nlast".encode()) == ["é\n", "last"]
    assert lines_of(b"caf\xe9\n") == ["caf\udce9\n"]
    assert lines_of("aé".encode()[:-1], is_cut=True) == ["a"]
    assert [lines_of(data) for data in (b"a\0b", bytes(range(128, 256)), b"\xff\xfe\x00\xd8a")] == [None] * 3
