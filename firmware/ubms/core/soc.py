"""A Kalman filter for each cell's SoC, in fixed point, with a diagonal covariance.

    d = (implied OCV - OCV(z)) / H     u = model error / H
    K = P / (P + N u^2)                z' = z + K d,  P' = (1 - K) P + Q dt

H is the OCV's slope. Where the reading is far off it is the secant to the SoC that the reading implies:
a tangent would leave the filter blind on a plateau, and sure of itself at a rail. A model's error lasts for
minutes, so N readings count as one, and at the usual period of a second each cell takes one in four.

P sets the gain, but falls as though errors averaged out. What is published is sigma, the error that is left
if they never do: sigma' = sigma + K (0.6 u - sigma) + drift.
"""

from ubms.config import Config
from ubms.core.period import Period, clamp, scale
from ubms.viper import const, micropython, ptr16, ptr32, zeros

OCV_SEGMENTS = const(128)
MAX_SIGMA_PPM = const(300_000)
SIGMA_SHIFT = const(3)  # sigmas are kept in 8 ppm
CLOSE_TO_FULL_100UV = const(150)

# SoC is in 2^-28; d, u and the root of P are in 2^-16
_MAX_VARIANCE = const(386_547_057)  # (30 points)^2
_TAIL_RATE = const(51)  # C/20
_HEAVY_RATE = const(2048)
_TAIL_MS = const(30_000)
_PULL_PER_MS = const(268)  # 0.1 point a second

# Slots of what is given to `correct`
_NOISE = const(0)  # Q dt
_DRIFT_PPM = const(1)
_ROOT = const(2)  # of N, in 2^-4; 0 with no reading
_ALARM_SHIFT = const(3)
_STARTING = const(4)  # the first reading, which starts every cell that has no SoC or a false one
_GIVEN = const(5)


@micropython.viper
def correct(
    cell: int,
    low: int,
    end: int,
    stride: int,
    given: ptr32,
    ocv: ptr32,
    implied: ptr16,
    doubts: ptr16,
    socs: ptr32,
    variances: ptr32,
    sigmas: ptr16,
) -> int:
    """Weigh in the readings of the cells whose turn it is, and let their uncertainty grow.

    `implied` and `doubts` come as voltages, and are left as SoCs: z + d, and u. `low` is scratch.
    The OCV rises in every segment. Residuals and errors are within 2^16, d 2^16 and u 2^15. K is at most a
    half, in 2^-16. P is shifted to under 2^19 and the root of N u^2 with it, and that root is held to 2^15.
    """
    while cell < end:
        variance = variances[cell]
        sigma = sigmas[cell] << SIGMA_SHIFT
        if given[_ROOT]:
            soc = socs[cell]
            target = implied[cell]
            error = doubts[cell]
            low = soc >> 21
            slope = ocv[low + 1] - ocv[low]
            miss = 0 - ((soc >> 13 & 255) * slope >> 8) - ocv[low] + target
            slope <<= 4
            segment = 0  # of the OCV that the reading implies
            if miss >> 1 > error or (miss >> 1) + error < 0 or not variance:
                high = low
                low = 0
                leap = OCV_SEGMENTS >> 1
                while leap:
                    low += leap
                    if ocv[low] > target:
                        low -= leap
                    leap >>= 1
                segment = low
                if low > high:
                    low = high
                    high = segment
                slope = (ocv[high + 1] - ocv[low] << 4) // (high + 1 - low)
            # A slope is in 1/16 of 100 uV a segment, and a segment is 2^9 of d.
            miss = (miss << 13) // slope + (soc >> 12)
            if miss >> 16:
                miss = 65_535 if miss > 0 else 0
            implied[cell] = miss
            miss -= soc >> 12
            doubt = (error << 13) // slope + 16
            if doubt >> 15:
                doubt = 32_767
            doubts[cell] = doubt

            low = doubt * 3 + (sigma >> 2)
            if given[_STARTING] and (low < miss or low + miss < 0 or not variance):
                low = ocv[segment]
                low = (target - low << 14) // (ocv[segment + 1] - low) + (segment << 14)
                if low >> 21:
                    low = 0x1FFFFF if low > 0 else 0
                socs[cell] = low << 7
                variances[cell] = _MAX_VARIANCE
                sigmas[cell] = MAX_SIGMA_PPM >> SIGMA_SHIFT
                cell += stride
                continue

            # A reading beyond belief moves the SoC little, but doubt grows for as long as it lasts.
            low += doubt
            if miss > low or miss + low < 0:
                miss = low if miss > 0 else 0 - low
                variance += variance >> given[_ALARM_SHIFT]
                sigma += sigma >> given[_ALARM_SHIFT] >> 2

            shift = 6 if variance >> 26 else 4 if variance >> 18 else 0
            share = variance >> shift >> shift
            low = given[_ROOT] * doubt >> 6 >> shift
            if low >> 15:
                low = 32_767
            gain = (share << 12) // (low * low + (share >> 4) + 1)
            if gain >> 15:
                gain = 32_767
            variance -= (share >> 2) * gain >> 14 - shift - shift
            sigma = ((doubt * 9 - sigma >> 4) * gain + 2048 >> 12) + sigma
            socs[cell] = (miss * gain >> 4) + soc

        low = given[_NOISE] + variance
        variances[cell] = low if low >> 22 < _MAX_VARIANCE >> 22 else _MAX_VARIANCE
        low = given[_DRIFT_PPM] + sigma
        sigmas[cell] = (low if low >> 11 < MAX_SIGMA_PPM >> 11 else MAX_SIGMA_PPM) >> SIGMA_SHIFT
        cell += stride
    return 0


@micropython.viper
def top_up(
    cell: int,
    socs: ptr32,
    top: int,
    first: int,
    pull: int,
    cell_100uv: ptr16,
    top_100uv: int,
) -> int:
    """From `first` to below `cell`, move the cells that read as full to the `top`, by under 2^24."""
    while cell - first:
        cell -= 1
        if cell_100uv[cell] >= top_100uv and socs[cell] < top:
            socs[cell] = socs[cell] + pull
            if socs[cell] >= top:
                socs[cell] = top
    return 0


@micropython.viper
def root_of(square: int) -> int:
    """Newton's method from above, for a square from 1 to 2^22."""
    root = 2048
    while root * root > square:
        root = square // root + root >> 1
    return root


def soc_at(ocv: ptr32, volts_100uv: int) -> int:
    """The SoC in ppm at which the OCV is this."""
    segment = 0
    leap = OCV_SEGMENTS >> 1
    while leap:
        if ocv[segment + leap] <= volts_100uv:
            segment += leap
        leap >>= 1
    part = (volts_100uv - ocv[segment]) * 15_625 // (ocv[segment + 1] - ocv[segment])
    return (segment * 15_625 + clamp(part, 0, 15_625)) >> 1


def from_ppm(ppm: int) -> int:
    return clamp(scale(ppm, 1 << 16, 15_625) << 6, 0, (1 << 28) - 1)


class SocFilter:
    def __init__(self, config: Config, implied: ptr16, doubts: ptr16) -> None:
        cells = config["cells"]
        self._implied, self._doubts = implied, doubts
        self._ocv = config.table("cell.ocv_100uv")
        self._lasts_s = config["cell.error_lasts_s"]
        self._drift_ppm_per_h = config["cell.drift_ppm_per_h"]
        self._noise = config["cell.noise"]  # Q for 16 s
        self.socs = zeros("i", cells)
        self.variances = zeros("i", cells)
        self.sigmas = zeros("H", cells)
        self.given = zeros("i", _GIVEN)
        self.drift_ppm = self.drift_carry = self.dither = self.blind = 0
        self.tail_ms = 0  # how long a charge has looked complete
        self.pull = 0

    def configure(self, full_100uv: int, top: int) -> None:
        self._top_100uv = full_100uv - CLOSE_TO_FULL_100UV
        self._top = top

    def seed(self, cell: int, soc_ppm: int, sigma_ppm: int) -> None:
        """A sigma of 0 leaves the cell to be started from its voltage."""
        self.socs[cell] = from_ppm(soc_ppm)
        self.sigmas[cell] = sigma_ppm + 7 >> SIGMA_SHIFT
        self.variances[cell] = (sigma_ppm * 4 // 61) ** 2

    def begin(self, period: Period) -> None:
        given, read_ms = self.given, period.read_ms
        span_ms = period.span_ms * period.stride  # a cell's turn stands for the periods since its last
        carry = self.drift_carry + self._drift_ppm_per_h * ((span_ms + 25) // 50)
        self.drift_carry = carry % 72_000
        self.drift_ppm = carry // 72_000 + period.blind_ppm
        # Charge that moved is a little off too, for the capacity is never known exactly.
        carry = self.drift_ppm + (abs(period.charge) * period.stride >> 16)
        # A sigma is rounded down, and from 0 to 7 ppm are added in turn, so that small changes still count.
        self.dither = self.dither + 1 & 31
        given[_DRIFT_PPM] = carry + (self.dither >> 2)
        given[_STARTING] = period.starting
        given[_NOISE] = self._noise * ((span_ms + 31) // 62) + 128 >> 8
        if period.blind_ppm:  # uncounted charge is no random walk: P grows as the square of its sum
            carry = min(self.blind + period.blind_ppm, MAX_SIGMA_PPM)
            given[_NOISE] += (carry - self.blind >> 2) * (carry + self.blind >> 6)
            self.blind = carry
        self.pull = 0
        if not read_ms:
            given[_ROOT] = 0
            return
        self.blind = 0
        given[_ROOT] = root_of(self._lasts_s * 256_000 // (read_ms * period.stride))
        # Under a heavy load it is the model that is to be doubted.
        given[_ALARM_SHIFT] = (4 if read_ms < 16_000 else 1) if abs(period.rate) < _HEAVY_RATE else 8
        # Time counts up and down, so that a float current which swings around zero still ends the charge.
        if period.high_100uv >= self._top_100uv and period.mean_rate <= _TAIL_RATE:
            self.tail_ms = min(self.tail_ms + read_ms, 2 * _TAIL_MS)
            if self.tail_ms >= _TAIL_MS:
                self.pull = _PULL_PER_MS * read_ms
        elif self.tail_ms:
            self.tail_ms = max(self.tail_ms + (-read_ms >> 1), 0)

    def run(self, first: int, end: int, period: Period) -> None:
        correct(
            first + period.lead, 0, end, period.stride, self.given, self._ocv, self._implied,
            self._doubts, self.socs, self.variances, self.sigmas,
        )  # fmt: skip
        if self.pull:
            top_up(
                end, self.socs, self._top, first, self.pull,
                period.cell_100uv, self._top_100uv,
            )  # fmt: skip
