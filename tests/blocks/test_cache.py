from oceanfs.blocks.cache import Cache


def test_the_least_recently_used_is_forgotten_first():
    cache = Cache(30)
    for key in "abc":
        cache.put(key, key, 10)
    cache.get("a")
    cache.put("d", "d", 10)
    assert [cache.get(key) for key in "abcd"] == ["a", None, "c", "d"]


def test_a_key_put_again_takes_no_more_room():
    cache = Cache(20)
    for key in "abbb":
        cache.put(key, key, 10)
    assert [cache.get(key) for key in "ab"] == ["a", "b"]


def test_an_item_larger_than_the_cache_is_not_kept_and_costs_no_room():
    cache = Cache(10)
    cache.put("large", 1, 11)
    cache.put("fits", 2, 10)
    assert (cache.get("large"), cache.get("fits")) == (None, 2)
