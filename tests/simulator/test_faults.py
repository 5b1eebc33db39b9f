"""Each fault does to the datagrams what its name says."""

from collections import Counter, defaultdict

import pytest

from pitfeed import Feed, InputError
from pitfeed.simulator import Faults, Simulation

A, B = Feed.INCREMENTAL_A, Feed.INCREMENTAL_B
ALL = set(range(1, 301))


def receive(*faults, **fields):
    """The numbers of each incremental feed's packets as they arrive, and each one's time."""
    faults = Faults.parse(faults, packets=300)
    numbers, times = defaultdict(list), defaultdict(dict)
    for feed, payload, ts in Simulation(packets=300, loops=False, faults=faults, **fields):
        seq = int.from_bytes(payload[:4], "little")
        numbers[feed].append(seq)
        times[feed][seq] = ts - int.from_bytes(payload[4:12], "little")
    return numbers, times


def missing(*faults, **fields):
    numbers, _ = receive(*faults, **fields)
    return ALL.difference(numbers[A]), ALL.difference(numbers[B])


def test_without_faults_both_feeds_carry_every_packet_once_in_order():
    numbers, _ = receive()
    assert numbers[A] == numbers[B] == list(range(1, len(numbers[A]) + 1))
    assert len(numbers[A]) >= 300


def test_losses_fall_on_the_feeds_that_they_name():
    assert [bool(each) for each in missing("loss_a")] == [True, False]
    assert [bool(each) for each in missing("loss_b")] == [False, True]
    a, b = missing("loss=0.1")
    assert a - b and b - a
    a, b = missing("loss_both=0.1")
    assert a == b != set()
    assert missing("outage=100-102") == ({100, 101, 102},) * 2
    assert missing("dead=incremental_a") == (ALL, set())
    assert missing(join_at=4) == ({1, 2, 3},) * 2


def test_a_burst_loses_a_run():
    lost = set.union(*missing("burst=0.02"))
    assert any({seq + 1, seq + 2, seq + 3} <= lost for seq in lost)


def test_duplication_and_reordering_lose_nothing():
    doubled, shuffled = receive("duplication")[0][A], receive("reordering")[0][A]
    assert set(Counter(doubled).values()) == {1, 2}
    assert shuffled != sorted(shuffled) == sorted(set(doubled))


def test_a_delay_and_a_lag_keep_the_order():
    assert max(receive()[1][A].values()) < 10**6
    numbers, delays = receive("delay=0.05")
    assert numbers[A] == sorted(numbers[A])
    assert max(delays[A].values()) > 5 * 10**6
    _, delays = receive("lag_b_ns=8000000")
    assert max(delays[A].values()) < 8 * 10**6 <= delays[B][100]


@pytest.mark.parametrize(
    ("fault", "ones"), [("reset", 1), ("renumbering_reset", 2), ("restart", 2)]
)
def test_which_upheavals_start_the_numbers_again(fault, ones):
    assert receive(fault)[0][A].count(1) == ones


def test_a_seed_decides_every_byte_and_time():
    def run(seed):
        return list(Simulation(seed=seed, packets=200, faults=Faults.random(seed, 200)))

    assert run(1) == run(1) != run(2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lose", "unknown fault 'lose': choose from loss"),
        ("loss=2", "from 0 to 1"),
        ("loss=nan", "from 0 to 1"),
        ("delay_ns", "needs a number"),
        ("outage=9-3", "cannot run from packet 9 to 3"),
        ("reset=501", "outside the run"),
        ("new_template=9-3", "cannot run from packet 9 to 3"),
        ("stable_loops=1", "takes no value"),
        ("clock_step_ns=0", "must be 1 to"),
        ("dead=c", "unknown feed"),
    ],
)
def test_a_bad_fault_is_named(text, message):
    with pytest.raises(InputError, match=message):
        Faults.parse([text])
