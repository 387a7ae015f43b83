import pytest

from testkit.simulation.network import Weather
from testkit.simulation.world import World


class Listener:
    def __init__(self, host):
        self.peers, self.inbox = set(), []

    def connected(self, peer):
        self.peers.add(peer)

    def disconnected(self, peer):
        self.peers.remove(peer)

    def received(self, peer, message):
        self.inbox.append(message)


@pytest.fixture
def world():
    world = World(seed=0)
    for name in "abc":
        world.add_host(name, Listener)
    return world


def sent_through(world, weather):
    world.network.weather = weather
    for number in range(100):
        world.hosts["a"].send("b", number)
    world.clock.run_for(10)
    return world.hosts["b"].process.inbox


def test_messages_overtake_one_another(world):
    arrived = sent_through(world, Weather(0.01))
    assert arrived != sorted(arrived) == list(range(100))


def test_bad_weather_loses_some_messages_and_repeats_others(world):
    arrived = sent_through(world, Weather(0.01, loss=0.2, duplication=0.2))
    assert len(set(arrived)) < 100
    assert len(set(arrived)) < len(arrived)


def test_a_partition_leaves_each_host_only_its_own_side(world):
    world.network.partition([["a", "b"]])
    world.clock.run_for(1)
    assert [host.process.peers for host in world.hosts.values()] == [{"b"}, {"a"}, set()]


def test_a_message_does_not_outlive_its_connection(world):
    world.hosts["a"].send("b", "hello")
    world.network.partition([])
    world.network.heal()
    world.clock.run_for(1)
    assert world.hosts["b"].process.inbox == []


def test_a_restart_forgets_memory_and_timers(world):
    a, rung = world.hosts["a"], []
    a.process.inbox.append("remember me")
    a.after(1, lambda: rung.append(True))
    a.crash()
    a.start()
    assert world.clock.run_until_idle(0.5)
    world.clock.run_for(2)
    assert (a.process.inbox, rung, a.process.peers) == ([], [], {"b", "c"})


def test_a_crash_cuts_a_handler_short(world):
    a, done = world.hosts["a"], []

    def handler():
        done.append("first half")
        a.may_crash("half way")
        done.append("second half")

    world.crash_chance = 1
    a.after(0, handler)
    world.clock.run_for(1)
    assert (done, a.process) == (["first half"], None)


def test_the_clock_is_idle_only_when_no_live_timer_is_left(world):
    timer = world.clock.after(100, lambda: None)
    assert not world.clock.run_until_idle(10)
    timer.cancel()
    assert world.clock.run_until_idle(10)
