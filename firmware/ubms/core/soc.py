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
from ubms.viper import const, micropython, ptr32, zeros

OCV_SEGMENTS = const(128)
MAX_SIGMA_PPM = const(300_000)
CLOSE_TO_FULL_100UV = const(150)

# SoC is in 2^-28; d, u and the root of P are in 2^-16
_MAX_VARIANCE = const(386_547_057)  # (30 points)^2
_TAIL_RATE = const(51)  # C/20
_HEAVY_RATE = const(2048)
_TAIL_MS = const(30_000)
_PULL_PER_MS = const(268)  # 0.1 point a second

# Slots of a cell's view (cell_model.py)
_OPEN_ERROR = const(1)
_IMPLIED = const(5)  # the SoC by the voltage alone
_DOUBT = const(6)  # u
_VIEW = const(7)

# Slots of what is given to `correct`
_NOISE = const(0)  # Q dt
_DRIFT_PPM = const(1)
_ROOT = const(2)  # of N, in 2^-4; 0 with no reading
_ALARM_SHIFT = const(3)
_GIVEN = const(4)


@micropython.viper
def correct(
    cell: int,
    ocv: ptr32,
    view: ptr32,
    first: int,
    end: int,
    stride: int,
    given: ptr32,
    socs: ptr32,
    variances: ptr32,
    sigma_ppm: ptr32,
    soc_ppm: ptr32,
) -> int:
    """Weigh in the readings of the cells whose turn it is, and let their uncertainty grow.

    The OCV rises in every segment. Residuals are within 2^16, errors 2^18, d 2^16 and u 2^15. K is at most a
    half, in 2^-16. P is shifted to under 2^19 and the root of N u^2 with it, and that root is held to 2^15.
    """
    root = given[_ROOT]
    while cell < end:
        soc = socs[cell]
        variance = variances[cell]
        sigma = sigma_ppm[cell]
        if root:
            seen = (cell - first) * _VIEW
            target = view[seen]
            error = view[seen + _OPEN_ERROR]
            low = soc >> 21
            slope = ocv[low + 1] - ocv[low]
            miss = target - ocv[low] - (slope * (soc >> 13 & 255) >> 8)
            slope <<= 4
            if miss >> 1 > error or (miss >> 1) + error < 0:
                far = 0
                leap = OCV_SEGMENTS >> 1
                while leap:
                    if ocv[far + leap] <= target:
                        far += leap
                    leap >>= 1
                if far < low:
                    leap = far
                    far = low
                    low = leap
                slope = ((ocv[far + 1] - ocv[low]) << 4) // (far + 1 - low)
            # A slope is in 1/16 of 100 uV a segment, and a segment is 2^9 of d.
            miss = (miss << 13) // slope + (soc >> 12)
            if miss >> 16:
                miss = 65_535 if miss > 0 else 0
            view[seen + _IMPLIED] = miss
            miss -= soc >> 12
            doubt = (error << 13) // slope + 16
            if doubt >> 15:
                doubt = 32_767
            view[seen + _DOUBT] = doubt

            # A reading beyond belief moves the SoC little, but doubt grows for as long as it lasts.
            bound = (doubt << 2) + (sigma >> 2)
            if miss > bound or miss + bound < 0:
                miss = bound if miss > 0 else 0 - bound
                variance += variance >> given[_ALARM_SHIFT]
                sigma += sigma >> given[_ALARM_SHIFT] >> 2

            shift = 6 if variance >> 26 else 4 if variance >> 18 else 0
            share = variance >> shift >> shift
            error = doubt * root >> 6 >> shift
            if error >> 15:
                error = 32_767
            gain = (share << 12) // ((share >> 4) + error * error + 1)
            if gain >> 15:
                gain = 32_767
            soc += gain * miss >> 4
            variance -= (share >> 2) * gain >> 14 - shift - shift
            sigma += (((doubt * 9 - sigma) >> 4) * gain + 2048) >> 12
            socs[cell] = soc
            soc_ppm[cell] = ((soc >> 10) + 1 >> 1) * 15_625 >> 11

        variance += given[_NOISE]
        sigma += given[_DRIFT_PPM]
        variances[cell] = variance if variance >> 22 < _MAX_VARIANCE >> 22 else _MAX_VARIANCE
        sigma_ppm[cell] = sigma if sigma >> 11 < MAX_SIGMA_PPM >> 11 else MAX_SIGMA_PPM
        cell += stride
    return 0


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
    def __init__(self, config: Config, view: ptr32) -> None:
        cells = config["cells"]
        self._view = view
        self._ocv = config.table("cell.ocv_100uv")
        self._lasts_s = config["cell.error_lasts_s"]
        self._drift_ppm_per_h = config["cell.drift_ppm_per_h"]
        self._noise = config["cell.noise"]  # Q for 16 s
        self.socs = zeros("i", cells)
        self.variances = zeros("i", cells)
        self.soc_ppm = zeros("i", cells)
        self.sigma_ppm = zeros("i", cells)
        self.given = zeros("i", _GIVEN)
        self.drift_ppm = self.drift_carry = self.blind = 0
        self.tail_ms = 0  # how long a charge has looked complete
        self.pull = 0

    def configure(self, full_100uv: int, top_ppm: int) -> None:
        self._top_100uv = full_100uv - CLOSE_TO_FULL_100UV
        self._top_ppm = top_ppm
        self._top = from_ppm(top_ppm)

    def seed(self, cell: int, soc_ppm: int, sigma_ppm: int) -> None:
        """A sigma of 0 leaves the cell to be started from its voltage."""
        self.socs[cell] = from_ppm(soc_ppm)
        self.soc_ppm[cell] = soc_ppm
        self.sigma_ppm[cell] = sigma_ppm
        self.variances[cell] = (sigma_ppm * 4 // 61) ** 2

    def begin(self, period: Period) -> None:
        given = self.given
        # A cell's turn stands for the periods since its last.
        span_ms, read_ms, charge = period.span_ms * period.stride, period.read_ms, period.charge
        self.drift_carry += self._drift_ppm_per_h * ((span_ms + 25) // 50)
        self.drift_ppm = self.drift_carry // 72_000 + period.blind_ppm
        self.drift_carry %= 72_000
        # Charge that moved is a little off too, for the capacity is never known exactly.
        given[_DRIFT_PPM] = self.drift_ppm + ((charge if charge > 0 else -charge) * period.stride >> 16)
        # Uncounted charge is no random walk: P grows as the square of its sum.
        blind = clamp(self.blind + period.blind_ppm, 0, MAX_SIGMA_PPM)
        given[_NOISE] = (scale(self._noise, (span_ms + 31) // 62, 128) + 1) >> 1
        given[_NOISE] += (blind - self.blind >> 2) * (blind + self.blind >> 6)
        self.blind = 0 if read_ms else blind
        self.pull = 0
        if not read_ms:
            given[_ROOT] = 0
            return
        square = self._lasts_s * 256_000 // (read_ms * period.stride)
        root, last = given[_ROOT] or 256, 0
        while not -2 < root - last < 2:  # Newton's method, which as a rule starts at the answer
            root, last = (root + square // root) >> 1, root
        given[_ROOT] = root
        # Under a heavy load it is the model that is to be doubted.
        gentle = -_HEAVY_RATE < period.rate < _HEAVY_RATE
        given[_ALARM_SHIFT] = (4 if read_ms < 16_000 else 1) if gentle else 8
        # Time counts up and down, so that a float current which swings around zero still ends the charge.
        topped = period.high_100uv >= self._top_100uv and period.mean_rate <= _TAIL_RATE
        self.tail_ms = clamp(self.tail_ms + (read_ms if topped else -read_ms >> 1), 0, 2 * _TAIL_MS)
        if topped and self.tail_ms >= _TAIL_MS:
            self.pull = _PULL_PER_MS * read_ms

    def run(self, first: int, end: int, period: Period) -> None:
        socs = self.socs
        correct(
            period.first_turn(first), self._ocv, self._view, first, end, period.stride, self.given,
            socs, self.variances, self.sigma_ppm, self.soc_ppm,
        )  # fmt: skip
        if self.pull:
            cell_100uv, top_100uv, top = period.cell_100uv, self._top_100uv, self._top
            for cell in range(first, end):
                if cell_100uv[cell] >= top_100uv and socs[cell] < top:
                    socs[cell] += self.pull
                    if socs[cell] >= top:
                        socs[cell], self.soc_ppm[cell] = top, self._top_ppm

    def start(self, first: int, end: int, period: Period) -> None:
        """In place of `run` for the first reading, which starts every cell that has no SoC or a false one."""
        unseeded = [not variance for variance in self.variances[first:end]]
        self.run(first, end, period)
        for cell in range(first, end):
            seen = (cell - first) * _VIEW
            implied = self._view[seen + _IMPLIED]
            bound = 3 * self._view[seen + _DOUBT] + (self.sigma_ppm[cell] >> 2)
            if unseeded[cell - first] or not -bound <= implied - (self.socs[cell] >> 12) <= bound:
                self.seed(cell, soc_at(self._ocv, self._view[seen]), MAX_SIGMA_PPM)
