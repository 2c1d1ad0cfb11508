import pytest

from rto.online.clock import ServerClock


@pytest.mark.parametrize(
    ("shown", "skews"),
    [
        ([3600, 3660, 3720], [3600] * 3),  # An hour ahead.
        ([0, 59, 120], [0] * 3),  # It ticks coarsely.
        ([0, 30, 30, 30], [0] * 4),  # It stops.
        ([-300, -300, -300], [-300, 0, 0]),  # It had stopped already.
        ([0, 160, 220], [0, 0, 100]),  # It is set forward.
    ],
)
def test_a_servers_clock_is_followed_while_it_runs(shown, skews, monkeypatch):
    clock, found = ServerClock(), []
    for minute, time in enumerate(shown):
        monkeypatch.setattr("rto.online.clock.time.time", lambda minute=minute: 60.0 * minute)
        clock.set(time)
        found.append(clock.skew)
    assert found == skews
