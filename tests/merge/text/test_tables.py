"""New lines whose meaning the other side's change may alter. `/` stands for a line ending."""

import pytest

from oceanfs.merge.text import merge_text

pytestmark = [
    pytest.mark.parametrize(("mark", "ending"), [("", "\n"), ("\ufeff", "\r\n")], ids=["plain", "BOM and CRLF"]),
    pytest.mark.parametrize("last", ["/", ""], ids=["closed", "no last newline"]),
]

CONFLICTING = [
    ("data.txt", "name amount/a 1", "name id amount/a 7 1", "name amount/a 1/b 2"),
    ("data.txt", "name amount", "name id amount", "name amount/b 2"),
    ("data.txt", "name city/ann rome", "city name/rome ann", "name city/ann rome/bob oslo"),
    ("data.txt", "a 1/b 2", "a 7 1/b 8 2", "a 1/b 2/c 3"),
    ("data.txt", "name euros/a 0/b 0", "name cents/a 0/b 0", "name euros/a 0/b 0/c 2"),
    ("data.txt", "n,v/a,x/b,y", "n,v,w/a,x/b,y", "n,v/a,x/b,y/c,z"),
    ("data.dat", "from\tto/a\ta/b\tb", "to\tfrom/a\ta/b\tb", "from\tto/a\ta/c\td/b\tb"),
    ("t.md", "|n|v|/|-|-|/|a|1|", "|v|n|/|-|-|/|1|a|", "|n|v|/|-|-|/|a|1|/|b|2|"),
    ("t.md", "T//in|out/-|-/0|0//End", "T//out|in/-|-/0|0//End", "T//in|out/-|-/0|0/1|2//End"),
    ("t.mdx", "a|b/-|-/0|0//a|b/-|-/1|1", "a|b/-|-/0|0//b|a/-|-/1|1", "a|b/-|-/0|0//a|b/-|-/1|1/2|3"),
    ("main.c", "int n;/f(n);", "int n;/free(n);", "int n;/f(n);/g(n);"),
    ("notes.md", "Do this./Wash.", "Do this./Never:", "Do this./Wash./Dry."),
]

MERGING = [
    ("t.md", "n|v/-|-/a|1/b|2", "n|v/-|-/a|5/b|2", "n|v/-|-/a|1/b|2/c|3", "n|v/-|-/a|5/b|2/c|3"),
    ("t.md", "n|v/-|-/a|1//x|y/-|-", "N|v/-|-/a|1//x|y/-|-", "n|v/-|-/a|1//x|y/-|-/c|3", "N|v/-|-/a|1//x|y/-|-/c|3"),
    ("data.txt", "name sum/a 1", "name total/a 1", "name sum/a 2", "name total/a 2"),
    ("data.txt", "n v/a 1/b 2", "n v/a 1/b 5", "n v/a 1/b 2/c 3", "n v/a 1/b 5/c 3"),
    ("data.txt", "n v/a 1", "N v/a 1/b 2", "n v/a 1/b 2", "N v/a 1/b 2"),
    ("todo.txt", "buy tea/call Bob", "buy rum/call Bob", "buy tea/call Bob/pay rent", "buy rum/call Bob/pay rent"),
    ("a.toml", "a = 1", "a = 2", "a = 1/b = 1", "a = 2/b = 1"),
    ("setup.cfg", "[s]/a = 1", "[s]/a = 2", "[s]/a = 1/b = 1", "[s]/a = 2/b = 1"),
]


def results(name, texts, mark, ending, last, is_appended):
    """The merges in both orders, and the texts after the first three, as bytes."""
    base, one, other, *rest = ((mark + (text + last).replace("/", ending)).encode() for text in texts)
    merges = (merge_text(name.encode(), base, *each, is_appended=is_appended) for each in ((one, other), (other, one)))
    return {merge and merge.data for merge in merges}, set(rest)


@pytest.mark.parametrize("case", CONFLICTING)
def test_new_lines_conflict_with_a_changed_neighbour_or_header(case, mark, ending, last):
    for is_appended in (True, False):
        assert results(case[0], case[1:], mark, ending, last, is_appended)[0] == {None}


@pytest.mark.parametrize("case", MERGING)
def test_changes_that_leave_each_others_meaning_alone_merge(case, mark, ending, last):
    merges, expected = results(case[0], case[1:], mark, ending, last, is_appended=False)
    assert merges == expected
