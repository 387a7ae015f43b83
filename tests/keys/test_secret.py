import pytest

from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret

ALICE, BOB = Identity(b"a" * 32), Identity(b"b" * 32)
SECRET = VolumeSecret(b"s" * 32)
VOLUME, KEY, NAME = b"v" * 32, b"k" * 32, b"n" * 32


def test_keys_derive_from_their_seeds_as_they_always_have():
    """Stored volumes depend on these values."""
    assert ALICE.id.hex() == "4481136fd85869917fc980d5e036278edc90689fc56d469c0a3df9e3e7c015ca"
    assert ALICE.exchange_key.hex() == "63dfc5b48faab79af1378aca960503215fb519893804b895432e9c3d838ed85b"
    assert SECRET.block_secret.hex() == "3d748400c170098de195388a268422736c1eeadf502018cec3ffcc6bb2e87d2e"
    assert SECRET.chunking_seed == 19886297567657771
    assert SECRET.hide_key(KEY, NAME)[:16].hex() == "fe9070c4068353fdd3e39cdc655fe816"


def test_generated_keys_differ():
    assert Identity.generate().id != Identity.generate().id
    assert VolumeSecret.generate().block_secret != VolumeSecret.generate().block_secret


def test_the_recipient_unwraps_the_secret():
    wrapped = SECRET.wrapped_for(ALICE.exchange_key, VOLUME)
    assert b"s" * 8 not in wrapped
    assert VolumeSecret.unwrapped(wrapped, ALICE, VOLUME).block_secret == SECRET.block_secret


@pytest.mark.parametrize(("identity", "volume"), [(BOB, VOLUME), (ALICE, b"w" * 32)], ids=["device", "volume"])
def test_a_wrapped_secret_opens_for_no_other(identity, volume):
    with pytest.raises(Malformed):
        VolumeSecret.unwrapped(SECRET.wrapped_for(ALICE.exchange_key, VOLUME), identity, volume)


def test_a_cut_or_altered_wrapping_is_refused():
    wrapped = SECRET.wrapped_for(ALICE.exchange_key, VOLUME)
    for at in range(len(wrapped)):
        for damaged in (wrapped[:at], wrapped[:at] + bytes([wrapped[at] ^ 1]) + wrapped[at + 1 :], bytes(at)):
            with pytest.raises(Malformed):
                VolumeSecret.unwrapped(damaged, ALICE, VOLUME)


@pytest.mark.parametrize("key", [bytes(32), b"\1" + bytes(31), b"short"], ids=["zero", "low order", "short"])
def test_nothing_is_wrapped_for_a_key_that_would_not_protect_it(key):
    with pytest.raises(Malformed, match="not usable"):
        SECRET.wrapped_for(key, VOLUME)


def test_a_hidden_root_key_is_revealed_by_the_same_secret():
    hidden = SECRET.hide_key(KEY, NAME)
    assert KEY not in hidden
    assert SECRET.reveal_key(hidden, NAME) == KEY


@pytest.mark.parametrize(
    ("secret", "name"), [(VolumeSecret(b"t" * 32), NAME), (SECRET, b"m" * 32)], ids=["secret", "block"]
)
def test_a_hidden_root_key_opens_with_no_other(secret, name):
    with pytest.raises(Malformed):
        secret.reveal_key(SECRET.hide_key(KEY, NAME), name)


def test_a_new_epochs_secret_opens_every_earlier_root_and_no_earlier_secret_opens_its_own():
    epochs = [SECRET, SECRET.successor()]
    epochs.append(epochs[-1].successor())
    assert len({epoch.block_secret for epoch in epochs}) == 3
    for number, writer in enumerate(epochs):
        hidden = writer.hide_key(KEY, NAME)
        assert [reader.reveal_key(hidden, NAME) for reader in epochs[number:]] == [KEY] * (3 - number)
        for reader in epochs[:number]:
            with pytest.raises(Malformed):
                reader.reveal_key(hidden, NAME)


def test_a_device_that_missed_some_epochs_gets_them_all_from_the_newest():
    missed = SECRET.successor()
    newest = missed.successor()
    wrapped, earlier = newest.wrapped_for(BOB.exchange_key, VOLUME), newest.wrapped_earlier()
    assert b"s" * 8 not in earlier
    opened = VolumeSecret.unwrapped(wrapped, BOB, VOLUME, earlier)
    assert opened.block_secret == newest.block_secret
    assert [opened.reveal_key(epoch.hide_key(KEY, NAME), NAME) for epoch in (SECRET, missed)] == [KEY, KEY]


def test_the_earlier_secrets_open_only_with_the_epoch_that_wrapped_them():
    assert SECRET.wrapped_earlier() == b""
    with pytest.raises(Malformed):
        VolumeSecret.unwrapped(
            SECRET.wrapped_for(BOB.exchange_key, VOLUME), BOB, VOLUME, SECRET.successor().wrapped_earlier()
        )


def test_advancing_seals_under_the_new_secret_and_remembering_does_not():
    secret, unrelated = VolumeSecret(b"s" * 32), VolumeSecret(b"t" * 32)
    secret.remember(unrelated)
    assert secret.reveal_key(unrelated.hide_key(KEY, NAME), NAME) == KEY
    assert secret.hide_key(KEY, NAME) == SECRET.hide_key(KEY, NAME)
    secret.advance_to(unrelated)
    assert (secret.block_secret, secret.chunking_seed) == (unrelated.block_secret, unrelated.chunking_seed)
    assert secret.hide_key(KEY, NAME) == unrelated.hide_key(KEY, NAME)
    assert secret.reveal_key(SECRET.hide_key(KEY, NAME), NAME) == KEY
