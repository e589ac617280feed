from peakmesh_agent.control.regulation.bidder import Command
from peakmesh_agent.devices.setpoints import DeviceSetpoint, SendSchedule, setpoint_of


def times_sent(command_at, expires):
    schedule, times = SendSchedule(round), []
    for now_s in range(70):
        setpoint = setpoint_of(command_at(now_s), now_s, speed=1)
        if schedule.is_due(setpoint, now_s, expires=expires):
            schedule.sent(setpoint, now_s)
            times.append(now_s)
    return times


def test_a_timer_is_renewed_twice_before_it_ends_and_other_commands_each_minute():
    def wavering(now_s):
        return Command(7 + now_s % 2 / 10, now_s + 21, 2)

    assert times_sent(wavering, expires=True) == list(range(0, 70, 7))
    assert times_sent(wavering, expires=False) == [0, 60]


def test_a_release_is_sent_once():
    assert times_sent(lambda now_s: Command(), expires=True) == [0]


def test_a_command_that_has_expired_or_is_released_is_the_fallback():
    for command in (Command(7, 10, 2), Command(fallback_kw=2)):
        assert setpoint_of(command, 10, speed=1) == DeviceSetpoint(2, 2)


def test_a_timer_is_never_0_which_would_be_for_ever():
    assert setpoint_of(Command(7, 10.01), 10, speed=100).lasts_s == 2
