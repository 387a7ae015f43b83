"""Pruning forgets the records of dropped versions, and changes nothing that anyone can ask."""

from contextlib import closing
from dataclasses import replace
from itertools import count
from random import Random
from types import SimpleNamespace

import pytest

from oceanfs.blocks.store import END, FIRST_STATE_KEY, Store
from oceanfs.consensus.fork_handler import ForkHandler
from oceanfs.errors import Expired
from oceanfs.history.policy import DAY_S, HOUR_S, SECOND_NS
from oceanfs.history.update import Update
from oceanfs.keys.signed import sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.tasks import Pause
from oceanfs.upkeep.pruner import Pruner
from oceanfs.voting.catch_up import HistoryRequest
from oceanfs.voting.version_run import Commit, InvalidRun, check_candidate
from testkit import signing
from tests.voting.group import Group

GENESIS = Group(a=1, b=0).tip.version
START_NS = 20_000 * DAY_S * SECOND_NS


class Copy:
    """One device's ledger, and a copy of each writer that goes on from it."""

    incarnations = count(1)

    def __init__(self, directory, source=None):
        self.store = Store(directory)
        self.ledger, self.now_ns = Ledger(self.store, GENESIS), START_NS
        self.previous, self.incarnation, self.updates = {}, {name: next(self.incarnations) for name in "ab"}, []
        peers = SimpleNamespace(time_ns=lambda tip: self.now_ns)
        self.pruner = Pruner(
            self.store, self.ledger, peers, SimpleNamespace(paused=Pause(), spared_versions=list), None
        )
        elections = SimpleNamespace(accept_skipping=lambda step, _: self.ledger.take(step, is_vouched=True))
        self.forks = ForkHandler(signing.identity("a"), self.store, self.ledger, elections, None, None)
        if source is not None:
            self.follow(source)
            self.previous, self.incarnation, self.now_ns = (
                dict(source.previous),
                dict(source.incarnation),
                source.now_ns,
            )

    def restart(self, name):
        self.incarnation[name] = next(self.incarnations)

    def update(self, name, seen=None, **fields):
        tip, writer = self.ledger.tip.version.body, signing.identity(name)
        after = signing.root(b"%d" % next(self.incarnations))
        made = Update(tip.volume, writer.id, self.previous.get(name), seen or tip.vector, tip.root, after, self.now_ns)
        update = sign(writer, replace(made, incarnation=self.incarnation[name], **fields))
        self.previous[name] = self.previous.get(name) if update.body.guard else update.id
        return update

    def commit(self, *updates, after_s=1):
        self.now_ns += int(after_s * SECOND_NS)
        group = Group(a=1, b=0)
        group.tip = self.ledger.tip
        run = signing.candidate(signing.identity("a"), group.tip, [[each] for each in updates], time_ns=self.now_ns)
        self.ledger.install(Commit(run.versions, group.certificate("a", run.id)))
        self.updates += updates

    def write(self, versions, name="a", after_s=60, **fields):
        for _ in range(versions):
            self.commit(self.update(name, **{"is_steady": True, **fields}), after_s=after_s)

    async def tidy(self):
        self.ledger.thin(self.now_ns, self.ledger.tip.number)
        await self.pruner.prune()

    def follow(self, source, *, is_vouched=True):
        while self.ledger.tip.number < source.ledger.tip.number:
            self.ledger.take(source.ledger.commits.step_after(self.ledger.tip.number), is_vouched=is_vouched)

    def compare_with(self, other):
        """Each takes the branch that the other would send."""
        pairs = (self, other), (other, self)
        for (_, receiver), steps in [
            (pair, list(pair[0].forks.branch_for(pair[1].forks.landmarks()))) for pair in pairs
        ]:
            branch = receiver.forks.branch()
            for step in steps:
                branch.add(step)
            receiver.forks.consider(branch, signing.identity("b").id)

    def kept(self):
        return list(self.ledger.retained.numbers(0, self.ledger.tip.number + 1))

    def records(self):
        return list(self.ledger.chain.numbers_from(0))


@pytest.fixture
def copy(tmp_path):
    made = []

    def make(source=None):
        made.append(Copy(tmp_path / str(len(made)), source))
        return made[-1]

    yield make
    for each in made:
        each.store.close()


def live_a_while(device, random):
    name, pace_s = random.choice("ab"), random.choice([0.5, 50, 900, 5 * HOUR_S, 3 * DAY_S])
    match random.randrange(8):
        case 0:
            device.restart(name)
        case 1:
            device.write(1, name, guard=b"conditions", is_steady=False)
        case 2:
            first = device.update(name, is_steady=False)
            second = device.update(name, first.body.seen.including(first.body.writer, first.body.counter))
            device.commit(first, second, after_s=pace_s)
        case kind:
            device.write(random.randrange(1, 30), name, pace_s, is_steady=kind % 2 == 1)


@pytest.mark.parametrize("seed", range(6))
async def test_the_same_versions_are_kept_and_every_device_comes_to_have_them(copy, seed):
    random, pruned, whole, follower = Random(seed), copy(), copy(), copy()
    for _ in range(30):
        live_a_while(pruned, random)
        whole.follow(pruned)
        if random.random() < 0.5:
            whole.ledger.thin(pruned.now_ns, whole.ledger.tip.number)
            await pruned.tidy()
            assert pruned.kept() == whole.kept()
        if random.random() < 0.1:
            follower.follow(pruned)
    kept, ledger, numbers = whole.kept(), pruned.ledger, range(whole.ledger.tip.number + 1)
    assert len(ledger.chain.pruned) > 2
    assert [each for each in numbers if ledger.retained.is_kept(each)] == kept
    for number in numbers:
        time_ns = whole.ledger.chain.time_of(number, pruned.now_ns)
        expected = whole.ledger.retained.at_or_before(number)
        assert ledger.retained.at_or_before(number) == expected
        assert ledger.retained.at_or_before(ledger.chain.last_at(time_ns).body.number) == expected
    assert all(map(ledger.chain.includes, pruned.updates))
    assert list(ledger.chain.expected_numbers(ledger.tip.number)) == pruned.records()
    assert not list(ledger.chain.lost_stretches())

    doubter, newcomer = copy(), copy()
    follower.follow(pruned)
    doubter.follow(pruned, is_vouched=False)
    newcomer.ledger.skip_to(ledger.chain.tip_at(ledger.commits.run_start(ledger.tip.number) - 1))
    newcomer.follow(pruned)
    for device in (follower, doubter, newcomer):
        while gaps := device.ledger.chain.gaps:
            low, high = gaps[-1].low, gaps[-1].high
            if device.ledger.may_prune(low, high, pruned.now_ns):
                device.ledger.prune(low, high)
            else:
                device.ledger.fill_gap(ledger.commits.history_for(HistoryRequest(low, high)), is_vouched=False)
                assert (low, high) not in [(gap.low, gap.high) for gap in device.ledger.chain.gaps]
        device.ledger.retained.adopt(ledger.retained.own)
        assert device.kept() == kept
        assert all(map(device.ledger.chain.includes, pruned.updates))


async def test_what_stays_does_not_grow_with_the_versions_made(copy):
    sizes = []
    for versions in (100, 800):
        device = copy()
        for _ in range(4):
            device.write(versions // 4, after_s=2 * DAY_S / versions)
            await device.tidy()
        device.write(2, after_s=200)
        await device.tidy()
        sizes.append(len(list(device.store.index.keys(FIRST_STATE_KEY, END))))
    assert sizes[1] <= 1.2 * sizes[0]
    with pytest.raises(Expired, match="Version 20 was dropped"):
        device.ledger.chain.version(20)
    device.store.close()
    with closing(Store(device.store.directory)) as store:
        assert Ledger(store).chain.pruned.holding(20) == device.ledger.chain.pruned.holding(20) is not None
    device.store = Store(device.store.directory)


async def test_a_pruned_update_cannot_commit_again_and_a_restored_devices_still_can(copy):
    home = copy()
    home.write(3)
    away, restored = copy(home), copy(home)
    restored.restart("a")
    home.write(40)
    await home.tidy()
    stretch = home.ledger.chain.pruned.holding(10)
    replayed = home.updates[stretch.low]  # the one before it is still known by its id
    with pytest.raises(InvalidRun, match="twice"):
        run = signing.candidate(signing.identity("a"), home.ledger.tip, [[replayed]])
        check_candidate(run, home.ledger.tip, home.ledger.chain.is_applied, home.ledger.chain.pruned)

    away.ledger.add_updates(home.updates[3:20])
    away.follow(home)
    assert not away.ledger.pending
    assert away.ledger.status_of(home.updates[10].id) == "committed"

    twin = restored.update("a")
    restored.ledger.add_updates([twin])
    restored.follow(home)
    assert restored.ledger.pending.ready == [twin]
    run = signing.candidate(signing.identity("a"), home.ledger.tip, [[twin]])
    check_candidate(run, home.ledger.tip, home.ledger.chain.is_applied, home.ledger.chain.pruned)


async def test_a_storage_device_cannot_hide_a_kept_version_or_a_transaction(copy):
    home, fields = copy(), {"is_steady": False}
    home.write(3, **fields)
    away = copy(home)
    home.write(10, **fields)
    away.ledger.take(replace(home.ledger.commits.with_base(12), pruned_from=3), is_vouched=False)
    assert away.ledger.chain.gaps and not away.ledger.may_prune(3, 12, home.now_ns)

    home.write(1, guard=b"conditions", **fields)
    home.write(2, **fields)
    with pytest.raises(InvalidRun, match="do not continue"):
        away.ledger.take(replace(home.ledger.commits.with_base(15), pruned_from=13), is_vouched=True)


@pytest.mark.parametrize("lengths", [(40, 10), (10, 40), (40, 40), (40, 45)])
@pytest.mark.parametrize("who_prunes", ["original", "restored", "both"])
async def test_a_fork_is_proved_though_either_side_has_pruned_its_start(copy, lengths, who_prunes):
    original = copy()
    original.write(12)
    restored, third = copy(original), copy(original)
    restored.restart("a")
    for name, device, length in zip(("original", "restored"), (original, restored), lengths, strict=True):
        device.write(length)
        if who_prunes in (name, "both"):
            await device.tidy()
    behind, ahead = sorted((original, restored), key=lambda device: device.ledger.tip.number)
    if (known := ahead.ledger.chain.find(behind.ledger.tip.number)) is None:
        assert behind.forks.parts_from(ahead.ledger.commits.step_after(behind.ledger.tip.number))
    else:
        assert known != behind.ledger.tip.version
    ahead.compare_with(behind)
    assert ahead.ledger.is_halted and behind.ledger.is_halted
    third.forks.hear(ahead.ledger.fork)
    assert third.ledger.is_halted


async def test_one_history_is_never_taken_for_a_fork_however_its_copies_are_pruned(copy):
    random, one, other = Random(1), copy(), copy()
    for turn in range(24):
        live_a_while(one, random)
        if turn % 3 == 0:
            await one.tidy()
        if turn % 4 == 0:
            one.compare_with(other)
            other.follow(one)
            other.now_ns = one.now_ns
            await other.tidy()
    assert not (one.ledger.is_halted or other.ledger.is_halted)
