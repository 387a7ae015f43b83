"""Blocks and rows to fill a store with."""

from random import Random

from oceanfs.blocks.names import name_for
from oceanfs.blocks.sealing import seal
from oceanfs.keys.secret import VolumeSecret

SECRET = VolumeSecret(b"s" * 32)


def block(seed, *children):
    return seal(SECRET.block_secret, Random(seed).randbytes(200), [name_for(child) for child in children]).stored


def add(store, *blocks):
    for stored in blocks:
        store.add_block(name_for(stored), stored)


def holds(store, *blocks):
    return all(store.read_block(name_for(stored)) == stored for stored in blocks)


def state(store):
    return {key: store.get(key) for key in store.keys(b"k/")}
