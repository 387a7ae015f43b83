"""Whatever two devices do at once, they end up showing the same tree."""

import random

import pytest

from testkit.devices import Pair
from tests.trees import describe, stir


@pytest.mark.parametrize("seed", range(8))
def test_random_changes_made_apart_leave_both_kernels_showing_one_tree(pair: Pair, seed: int) -> None:
    chance = random.Random(seed)
    stir(pair.here, chance, 30)
    pair.settle()
    assert describe(pair.there) == describe(pair.here)
    pair.bob.go_offline()
    for side in (pair.here, pair.there):
        stir(side, chance, 20)
    pair.bob.go_online()
    pair.settle()
    assert describe(pair.there) == describe(pair.here)
