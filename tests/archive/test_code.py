from itertools import combinations

import pytest

from oceanfs.archive import code
from testkit.archives import noise


@pytest.mark.parametrize("need, total", [(1, 3), (2, 2), (2, 3), (4, 6)])
@pytest.mark.parametrize("size_bytes", [1, 5, 1000, 4 * code.STRIPE_BYTES, 300_001])
def test_any_k_fragments_give_the_body(need, total, size_bytes):
    fragments = code.encode(body := noise(size_bytes, size_bytes), need, range(total))
    for chosen in combinations(fragments, need):
        assert b"".join(code.decode({each: fragments[each] for each in chosen}, need))[:size_bytes] == body


def test_a_range_decodes_from_that_range_of_others():
    fragments = code.encode(noise(1, 900_000), 3, range(6))
    ranges = {each: fragments[each][60_001:140_003] for each in (2, 4, 5)}
    assert code.decode(ranges, 3)[0] == fragments[0][60_001:140_003]


def times(a, b):
    """In GF(256), modulo 0x11d."""
    product = 0
    for bit in range(8):
        product ^= a * (b >> bit & 1)
        a = a << 1 ^ (0x11D if a & 0x80 else 0)
    return product


@pytest.mark.parametrize("numbers", [[3], [3, 4, 5], [code.MAX_FRAGMENTS - 1]])
def test_parity_is_the_documented_sum_however_many_fragments_there_are(numbers):
    body = noise(2, 300)
    for number, fragment in code.encode(body, 3, numbers).items():
        factors = [next(x for x in range(256) if times(x, number ^ column) == 1) for column in range(3)]
        for at, byte in enumerate(fragment):
            a, b, c = (times(factors[column], body[100 * column + at]) for column in range(3))
            assert byte == a ^ b ^ c
