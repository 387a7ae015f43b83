import random

import pytest

from oceanfs.merge.text.lines import diff, merge_changes
from oceanfs.merge.text.single_hunk import merge_single_hunk


def body(letters: str) -> bytes:
    return "".join(f"{letter}\n" for letter in letters).encode()


@pytest.mark.parametrize(
    ("base", "ours", "theirs", "result"),
    [
        pytest.param("abcde", "abcXe", "aYcde", "aYcXe", id="edit"),
        pytest.param("abcd", "XabcdX", "abYcd", "XabYcdX", id="insertion"),
        pytest.param("abcde", "abcdX", "acde", "acdX", id="deletion"),
        pytest.param("a-b-cd", "a-b-cX", "a-Y-cd", None, id="between repeated lines"),
        pytest.param("abcdefgh", "defghabc", "aYcdefgh", "defghaYc", id="we moved it whole"),
        pytest.param("abc", "aXc", "aYc", None, id="we changed it"),
        pytest.param("abc", "abXc", "aYc", None, id="we added to it"),
        pytest.param("abc", "abcabc", "aYc", None, id="we have it twice"),
        pytest.param("abcabc", "abc", "aYcabc", None, id="we kept one of two"),
        pytest.param("abc", "abX", "Ybc", None, id="no line above"),
        pytest.param("abc", "Xbc", "abY", None, id="no line below"),
    ],
)
def test_a_passage_is_replaced_only_where_its_place_is_certain(
    base: str, ours: str, theirs: str, result: str | None
) -> None:
    assert merge_single_hunk(body(base), body(ours), body(theirs)) == (result and body(result))


def test_it_agrees_with_the_merge_of_two_diffs() -> None:
    rng, compared = random.Random(1), 0
    for _ in range(5000):
        base = rng.choices("abcdefghijklmnopqrstuvwxyz---   ", k=rng.randint(0, 16))
        ours, theirs = list(base), list(base)
        for side, added in ((ours, "X-"), (ours, "Z "), (theirs, "Y-")):
            at = rng.randint(0, len(side))
            side[at : at + rng.randint(0, 2)] = rng.choices(added, k=rng.randint(0, 2))
        bodies = [body("".join(letters)) for letters in (base, ours, theirs)]
        old, mine, new = (each.splitlines(keepends=True) for each in bodies)
        quick, thorough = merge_single_hunk(*bodies), merge_changes(old, diff(old, mine), diff(old, new))
        if quick is not None and thorough is not None:
            compared += 1
            assert quick == b"".join(thorough), bodies
    assert compared > 300
