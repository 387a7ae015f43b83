import pytest
import trio
from trio.testing import assert_checkpoints, wait_all_tasks_blocked

from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Pause


async def test_waiting_for_what_already_holds_is_a_checkpoint():
    signal = Signal()
    for wait in (
        lambda: signal.until(lambda: True),
        lambda: signal.until(lambda: True, trio.current_time() + 60),
        lambda: signal.until(lambda: False, trio.current_time() - 1),
        lambda: signal.until_changed(lambda: 1, 0),
        Pause().until_free,
    ):
        with assert_checkpoints():
            await wait()


async def test_a_loop_around_a_condition_that_holds_lets_others_run_and_can_be_cancelled():
    signal = Signal()

    async def spin():
        for _ in range(10_000):
            await signal.until(lambda: True)
        pytest.fail("the loop kept the other task from running")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(spin)
        await trio.lowlevel.checkpoint()
        nursery.cancel_scope.cancel()


async def test_the_condition_holds_on_return_although_another_task_undid_it_meanwhile():
    signal, items, taken = Signal(), [1], []

    async def take():
        await signal.until(lambda: items)
        taken.append(items.pop())

    async with trio.open_nursery() as nursery:
        for _ in range(2):
            nursery.start_soon(take)
        await wait_all_tasks_blocked()
        items.append(2)
        signal.fire()
    assert taken == [1, 2]


async def test_a_deadline_that_has_passed_still_says_whether_the_condition_holds():
    signal, now_s = Signal(), trio.current_time()
    assert await signal.until(lambda: True, now_s)
    assert not await signal.until(lambda: False, now_s)


@pytest.mark.parametrize("fired", [[0], [1], [0, 1], [1, 0]])
async def test_a_firing_wakes_exactly_the_waiters_that_named_it_and_whose_condition_holds(fired):
    one, other = signals = Signal(), Signal()
    state, woken = [], set()

    async def wait(name, on, condition):
        await on.until(condition)
        woken.add(name)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(wait, "never", one | other, lambda: False)
        await wait_all_tasks_blocked()  # As the first waiter, it is the one that tests the others.
        for name, on in {0: one, 1: other, "either": one | other}.items():
            nursery.start_soon(wait, name, on, lambda: state)
        await wait_all_tasks_blocked()
        state.append(True)
        for number in fired:
            signals[number].fire()
        await wait_all_tasks_blocked()
        nursery.cancel_scope.cancel()
    assert woken == {*fired, "either"}


async def test_no_firing_is_lost_when_the_waiter_that_was_to_test_the_others_is_cancelled():
    signal, state, scope = Signal(), [], trio.CancelScope()

    async def first():
        with scope:
            await signal.until(lambda: False)

    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(first)
            await wait_all_tasks_blocked()
            nursery.start_soon(signal.until, lambda: state)
            await wait_all_tasks_blocked()
            state.append(True)
            signal.fire()
            scope.cancel()
