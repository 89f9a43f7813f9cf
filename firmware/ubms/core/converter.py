"""A storage converter's control laws: battery current, grid current and the DC link between them.

    battery --L-- half bridge --+-- full bridge --L-- grid
                              link

Proven in simulation only, and not a grid-certified controller. A timer calls `Converter.step` at the
PWM's rate; the tick does not, and it is no part of the core's State.

Voltages are in 10 mV, currents in mA and positive when charging, and duties in 1/FULL_DUTY. The current
laws work on flux, L i / Ts: the voltage that would build the current in one period. A duty takes effect a
period after its sample, so each law first predicts the flux at that moment.

Every kernel first checks its readings, and is OFF outside the converter's ratings. That also bounds the
arithmetic for any reading: voltages by 80,000, currents by 100,000 and L / Ts by 5,120, so flux by 2e6.
"""

from ubms.viper import PAD, const, micropython, ptr32, zeros

OFF = const(-1)  # in place of a duty: every switch of that bridge is open
FULL_DUTY = const(16384)

_DUTY_BITS = const(14)
_HALF_DUTY = const(8192)
_MIN_DUTY = const(410)  # 2.5 %, which keeps bootstrap supplies charged
_MAX_DUTY = const(15974)
_MAX_DROP_10MV = const(2000)
_GOOD_HALVES_TO_START = const(4)

# Slots of the ratings, none of which is negative
_BATTERY_L = const(0)  # L / Ts, in 10 mV per mA, Q8
_GRID_L = const(1)
_DEAD_DUTY = const(2)  # the dead time, as a duty
_TRIP_MA = const(3)
_MAX_MA = const(4)
_MAX_W = const(5)
_LINK_10MV = const(6)
_LINK_GAIN = const(7)  # the watts that move the link by 10 mV in half a grid cycle, Q8
_GRID_PEAK_10MV = const(8)
_GRID_ANGLE = const(9)  # radians in a period, Q14
_HALF_CYCLE = const(10)  # in periods
_CONDUCTANCE_PER_W = const(11)  # mA per 10 mV, Q24

# Slots of the state
_SINE = const(0)  # the grid voltage's fundamental, at the next sample
_COSINE = const(1)
_PERIODS = const(2)  # in this half cycle so far
_HIGHEST = const(3)
_LINK_ERRORS = const(4)
_GOOD_HALVES = const(5)
_INTEGRAL = const(6)  # watts, Q8
_TRIM_W = const(7)
_ALLOWED_MA = const(8)  # the battery current whose power the inverter can pass on
_GRID_RUNS = const(9)
_GRID_BRIDGE = const(10)  # the bridge's mean voltage in the period now running
_BATTERY_RUNS = const(11)
_BATTERY_BRIDGE = const(12)
_BATTERY_FLUX = const(13)  # as predicted for the next sample
_BATTERY_DROP = const(14)  # across winding and switches


@micropython.viper
def link_loop(ratings: ptr32, state: ptr32, link: int, grid: int, battery: int, battery_ma: int) -> int:
    """Follow the grid, and return the watts to draw from it: the battery's, and a PI trim for the link.

    The trim changes only at the grid's zero crossings, on the link's mean error since the last one. So
    the link's ripple at twice the grid's frequency does not distort the current.
    """
    pad = int(PAD)
    target = ratings[_LINK_10MV]
    peak = ratings[_GRID_PEAK_10MV]
    max_w = ratings[_MAX_W]
    error = target - link
    size = grid if grid > 0 else 0 - grid
    if error > target >> 2 or error < 0 - (target >> 2) or size > peak + (peak >> 2):
        state[_GOOD_HALVES] = 0
        state[_ALLOWED_MA] = 0
        return 0

    # An oscillator at the grid's frequency, pulled towards the reading. Its two states stay within twice
    # the largest reading, and the angle is under 2^12.
    angle = ratings[_GRID_ANGLE]
    before = state[_SINE] << pad >> pad
    cosine = state[_COSINE] << pad >> pad
    sine = before + ((grid - before + cosine) * angle + 8192 >> 14)
    state[_SINE] = sine
    state[_COSINE] = cosine - (sine * angle + 8192 >> 14)

    periods = state[_PERIODS] + 1
    errors = (state[_LINK_ERRORS] << pad >> pad) + error
    if size > state[_HIGHEST]:
        state[_HIGHEST] = size
    slack = ratings[_HALF_CYCLE] >> 3
    late = periods - ratings[_HALF_CYCLE]
    if sine ^ before < 0 or late > slack:
        if late > slack or late < 0 - slack or state[_HIGHEST] < peak - (peak >> 2):
            state[_GOOD_HALVES] = 0
        elif state[_GOOD_HALVES] < _GOOD_HALVES_TO_START:
            state[_GOOD_HALVES] += 1
        integral = 0
        trim_w = 0
        allowed_ma = 0
        if state[_GOOD_HALVES] == _GOOD_HALVES_TO_START:
            correction = errors // periods * ratings[_LINK_GAIN]  # under 2^14 * 2^13
            integral = (state[_INTEGRAL] << pad >> pad) + (correction >> 4)
            if integral > max_w << 5:
                integral = max_w << 5
            elif integral < 0 - (max_w << 5):
                integral = 0 - (max_w << 5)
            trim_w = (correction * 3 >> 3) + integral >> 8
            if battery >= 8:
                # 7/8 of the inverter's power, which leaves the rest to the trim
                allowed_ma = max_w * 10937 // (battery >> 3)
        state[_INTEGRAL] = integral
        state[_TRIM_W] = trim_w
        state[_ALLOWED_MA] = allowed_ma if allowed_ma < ratings[_MAX_MA] else ratings[_MAX_MA]
        state[_HIGHEST] = 0
        periods = 0
        errors = 0
    state[_PERIODS] = periods
    state[_LINK_ERRORS] = errors

    power_w = state[_TRIM_W] << pad >> pad
    trip_ma = ratings[_TRIP_MA]
    if battery > 0 and battery < link and battery_ma <= trip_ma and battery_ma >= 0 - trip_ma:
        power_w += ((battery >> 2) * (battery_ma >> 2) >> 12) * 671 >> 10  # 671 / 2^26 is 1e-5
    if power_w > max_w:
        return max_w
    return power_w if power_w > 0 - max_w else 0 - max_w


@micropython.viper
def inverter_law(ratings: ptr32, state: ptr32, power_w: int, grid_ma: int, grid: int, link: int) -> int:
    """Return one leg's duty; the other leg's is its complement. Follows `link_loop` on the same readings.

        bridge voltage = V_grid - L / Ts (i_ref - i)        i_ref = power / V_rms^2 * the fundamental

    `power_w` is within the rating, so the reference is within 2.5 times the rated current.
    """
    trip_ma = ratings[_TRIP_MA]
    if state[_GOOD_HALVES] < _GOOD_HALVES_TO_START or grid_ma > trip_ma or grid_ma < 0 - trip_ma:
        state[_GRID_RUNS] = 0
        return OFF
    pad = int(PAD)
    rise = (state[_COSINE] << pad >> pad) * ratings[_GRID_ANGLE] >> 14  # of the grid, in a period
    conductance = power_w * ratings[_CONDUCTANCE_PER_W] >> 12
    reference_ma = conductance * ((state[_SINE] << pad >> pad) + rise) >> 12

    change = (reference_ma - grid_ma) * ratings[_GRID_L] >> 8
    if state[_GRID_RUNS]:
        change -= grid + (rise >> 1) - (state[_GRID_BRIDGE] << pad >> pad)
    bridge = grid + rise + (rise >> 1) - change
    if bridge > link:
        bridge = link
    elif bridge < 0 - link:
        bridge = 0 - link

    # In the dead time the diodes set the bridge's voltage, against the current.
    dead = ratings[_DEAD_DUTY] if reference_ma > 0 else 0 - ratings[_DEAD_DUTY]
    duty = _HALF_DUTY + bridge * _HALF_DUTY // link - dead
    if duty > _MAX_DUTY:
        duty = _MAX_DUTY
    elif duty < _MIN_DUTY:
        duty = _MIN_DUTY
    state[_GRID_BRIDGE] = (duty + dead - _HALF_DUTY) * link >> _DUTY_BITS - 1
    state[_GRID_RUNS] = 1
    return duty


@micropython.viper
def battery_law(ratings: ptr32, state: ptr32, reference_ma: int, now_ma: int, battery: int, link: int) -> int:
    """Return the upper switch's duty: the buck law. The lower switch takes the rest: the boost law.

        upper = V_battery / V_link + L (i_ref - i) / (V_link Ts)

    With both switches driven, one law serves both directions and there is no mode to change between them.
    """
    allowed_ma = state[_ALLOWED_MA]
    if reference_ma > allowed_ma:
        reference_ma = allowed_ma
    elif reference_ma < 0 - allowed_ma:
        reference_ma = 0 - allowed_ma
    target = ratings[_LINK_10MV]
    trip_ma = ratings[_TRIP_MA]
    if (
        reference_ma == 0
        or link > target + (target >> 3)
        or link < target - (target >> 3)
        or battery <= 0
        or battery >= link
        or now_ma > trip_ma
        or now_ma < 0 - trip_ma
    ):
        state[_BATTERY_RUNS] = 0
        return OFF
    pad = int(PAD)
    flux = now_ma * ratings[_BATTERY_L] >> 8
    drop = 0
    if state[_BATTERY_RUNS]:
        # What the last prediction missed is taken for a drop, slowly enough to stay stable with a wrong L.
        missed = (state[_BATTERY_FLUX] << pad >> pad) - flux
        drop = (state[_BATTERY_DROP] << pad >> pad) + (missed + 8 >> 4)
        if drop > _MAX_DROP_10MV:
            drop = _MAX_DROP_10MV
        elif drop < 0 - _MAX_DROP_10MV:
            drop = 0 - _MAX_DROP_10MV
        flux += (state[_BATTERY_BRIDGE] << pad >> pad) - battery - drop
    wanted = reference_ma * ratings[_BATTERY_L] >> 8
    bridge = battery + drop + wanted - flux
    if bridge > link:
        bridge = link
    elif bridge < 0:
        bridge = 0
    duty = (bridge << _DUTY_BITS) // link

    # The dead time shortens the upper switch's share if the current is positive at its turning on, and
    # lengthens it if the current is negative at its turning off. Within the ripple neither holds.
    crest = flux + ((link - battery) * duty >> _DUTY_BITS + 1)
    trough = crest - (battery * (FULL_DUTY - duty) >> _DUTY_BITS)
    dead = 0
    if trough > 0:
        dead = ratings[_DEAD_DUTY]
    elif crest < 0:
        dead = 0 - ratings[_DEAD_DUTY]
    duty += dead
    if duty > _MAX_DUTY:
        duty = _MAX_DUTY
    elif duty < _MIN_DUTY:
        duty = _MIN_DUTY
    state[_BATTERY_BRIDGE] = (duty - dead) * link >> _DUTY_BITS
    state[_BATTERY_FLUX] = flux
    state[_BATTERY_DROP] = drop
    state[_BATTERY_RUNS] = 1
    return duty


def _within(name: str, value: int, low: int, high: int) -> None:
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low} to {high}, but is {value}")


class Converter:
    """`grid_v` is RMS. A bridge is OFF while its current exceeds `trip_a`, and aims at 80 % of it at most."""

    def __init__(
        self,
        *,
        sample_hz: int,
        dead_ns: int,
        battery_uh: int,
        grid_uh: int,
        link_uf: int,
        link_v: int,
        grid_v: int,
        grid_hz: int,
        trip_a: int,
    ) -> None:
        _within("sample_hz", sample_hz, 2000, 50_000)
        _within("dead_ns", dead_ns, 0, 20_000_000 // sample_hz)
        _within("battery_uh", battery_uh, 1_000_000 // sample_hz, 200_000_000 // sample_hz)
        _within("grid_uh", grid_uh, 1_000_000 // sample_hz, 200_000_000 // sample_hz)
        _within("link_uf", link_uf, 200, 20_000)
        _within("grid_v", grid_v, 100, 400)
        _within("link_v", link_v, grid_v * 155 // 100, 640)  # the grid's peak, within the duty's limits
        _within("grid_hz", grid_hz, 45, 65)
        _within("trip_a", trip_a, 1, 100)
        self._ratings = ratings = zeros("i", _CONDUCTANCE_PER_W + 1)
        ratings[_BATTERY_L] = battery_uh * sample_hz * 256 // 10_000_000
        ratings[_GRID_L] = grid_uh * sample_hz * 256 // 10_000_000
        ratings[_DEAD_DUTY] = dead_ns * sample_hz * FULL_DUTY // 1_000_000_000
        ratings[_TRIP_MA] = trip_a * 1000
        ratings[_MAX_MA] = trip_a * 800
        ratings[_MAX_W] = trip_a * 800 * grid_v // 1414
        ratings[_LINK_10MV] = link_v * 100
        ratings[_LINK_GAIN] = link_uf * link_v * 2 * grid_hz * 256 // 100_000_000
        ratings[_GRID_PEAK_10MV] = grid_v * 1414 // 10
        ratings[_GRID_ANGLE] = (102_944 * grid_hz + sample_hz // 2) // sample_hz  # 2 pi in Q14
        ratings[_HALF_CYCLE] = (sample_hz + grid_hz) // (2 * grid_hz)
        ratings[_CONDUCTANCE_PER_W] = (10 << 24) // (grid_v * grid_v)
        self.state = zeros("i", _BATTERY_DROP + 1)
        self.battery_duty = self.inverter_duty = OFF

    @micropython.native
    def step(
        self,
        reference_ma: int,
        battery_ma: int,
        battery_10mv: int,
        link_10mv: int,
        grid_ma: int,
        grid_10mv: int,
    ) -> None:
        """Take the readings from the middle of the upper switches' time on, and set the next duties."""
        ratings = self._ratings
        state = self.state
        power_w = link_loop(ratings, state, link_10mv, grid_10mv, battery_10mv, battery_ma)
        self.inverter_duty = inverter_law(ratings, state, power_w, grid_ma, grid_10mv, link_10mv)
        self.battery_duty = battery_law(ratings, state, reference_ma, battery_ma, battery_10mv, link_10mv)
