"""A Kalman filter for each cell's SoC, in fixed point, with a diagonal covariance.

    z' = z + dq / capacity             P' = P + Q dt
    d = (OCV implied - OCV(z)) / H     u = model error / H
    K = P / (P + N u^2)                z' = z + K d,  P' = (1 - K) P

H is the OCV's secant from z to the SoC that the voltage implies. A tangent would leave the filter blind on
a plateau, and sure of itself at a rail. A model's error lasts for minutes, so N readings count as one.

P sets the gain, but falls as though errors averaged out. What is published is sigma, the error that is left
if they never do: sigma' = sigma + K (u - sigma) + drift.
"""

from ubms.config import Config
from ubms.core.period import Period, scale
from ubms.core.workspace import Workspace
from ubms.viper import PAD, const, micropython, ptr16, ptr32, zeros

OCV_SEGMENTS = const(128)
MAX_SIGMA_PPM = const(300_000)

_SEGMENTS = const(128)
_FULL = const(1 << 28)  # SoC is in 2^-28; d, u and the root of P are in 2^-16
_MAX_SIGMA_PPM = const(300_000)
_MAX_VARIANCE = const(386_547_057)  # (30 points)^2
_MAX_DOUBT = const(32_767)
_MAX_RESIDUAL = const(30_000)
_CLOSE_TO_FULL_100UV = const(150)
_TAIL_RATE = const(51)  # C/20
_TAIL_MS = const(30_000)
_PULL_PER_MS = const(268)  # 0.1 point a second

# Slots of what is given to `correct`
_NOISE = const(0)  # Q dt
_DRIFT_PPM = const(1)
_READINGS = const(2)  # 4 N, or 0 with no reading
_STARTING = const(3)
_BLIND = const(4)
_ALARM_SHIFT = const(5)
_PULL = const(6)
_TOP = const(7)
_TOP_100UV = const(8)
_GIVEN = const(9)


@micropython.viper
def observe(
    ocv: ptr32,
    socs: ptr32,
    gains: ptr16,
    charges: ptr32,
    open_100uv: ptr32,
    errors: ptr32,
    residuals: ptr32,
    implied: ptr32,
    doubts: ptr32,
    first: int,
    end: int,
) -> int:
    """Count a period's charge, and find the SoC that the voltage implies, with its doubt u.

    `gains` is the profile's capacity over the cell's, in 2^-13 and 2 at most. The OCV rises in every
    segment. A residual is held to 15 bits, and an error is under 2^17.
    """
    pad = int(PAD)
    for cell in range(first, end):
        k = cell - first
        charge = charges[k] << pad >> pad
        gain = gains[cell]
        soc = socs[cell] + (charge >> 13) * gain + (((charge & 8191) * gain + 4096) >> 13)
        if soc >> 28:
            soc = _FULL - 1 if soc > 0 else 0
        socs[cell] = soc

        target = open_100uv[k] << pad >> pad
        low = soc >> 21
        below = ocv[low]
        slope = ocv[low + 1] - below
        residual = target - below - (slope * (soc >> 9 & 4095) >> 12)
        slope <<= 4
        if target < below or target > ocv[low + 1]:
            far = 0
            stride = _SEGMENTS >> 1
            while stride:
                if ocv[far + stride] <= target:
                    far += stride
                stride >>= 1
            if far > low:
                slope = ((ocv[far + 1] - below) << 4) // (far + 1 - low)
            else:
                slope = ((ocv[low + 1] - ocv[far]) << 4) // (low + 1 - far)
            if residual > _MAX_RESIDUAL:
                residual = _MAX_RESIDUAL
            elif residual < -_MAX_RESIDUAL:
                residual = -_MAX_RESIDUAL
        residuals[k] = residual

        # A slope is in 1/16 of 100 uV a segment, and a segment is 2^9 of d.
        soc = (residual << 13) // slope + (soc >> 12)
        if soc >> 16:
            soc = 65_535 if soc > 0 else 0
        implied[k] = soc
        doubt = (errors[k] << 13) // slope + 16
        doubts[k] = _MAX_DOUBT if doubt >> 15 else doubt
    return 0


@micropython.viper
def correct(
    given: ptr32,
    socs: ptr32,
    variances: ptr32,
    sigma_ppm: ptr32,
    soc_ppm: ptr32,
    cell_100uv: ptr16,
    implied: ptr32,
    doubts: ptr32,
    first: int,
    end: int,
) -> int:
    """Weigh the implied SoC in. A variance of 0 means no estimate yet.

    K is in 2^-20 and multiplies in halves; d and u are within 17 and 15 bits.
    """
    readings = given[_READINGS]
    for cell in range(first, end):
        soc = socs[cell]
        variance = variances[cell]
        sigma = sigma_ppm[cell] + given[_DRIFT_PPM]
        if given[_BLIND] and variance and variance < (sigma >> 4) * (sigma >> 4):
            variance = (sigma >> 4) * (sigma >> 4)

        if readings:
            miss = implied[cell - first] - (soc >> 12)
            doubt = doubts[cell - first]
            # A reading beyond belief moves the SoC little, but doubt grows for as long as it lasts.
            bound = (doubt << 2) + (sigma * 3 >> 4)
            if miss > bound or miss + bound < 0 or not variance:
                if given[_STARTING]:
                    soc += miss << 12
                    miss = 0
                    variance = _MAX_VARIANCE
                    sigma = _MAX_SIGMA_PPM
                else:
                    miss = bound if miss > 0 else 0 - bound
                    variance += variance >> given[_ALARM_SHIFT]
                    sigma += sigma >> given[_ALARM_SHIFT] >> 2

            ratio = doubt * doubt  # then P / u^2, in 2^-12
            ratio = (variance << 12) // ratio if variance < 1 << 19 else variance // ((ratio >> 12) + 1)
            if ratio > 1 << 20:
                ratio = 1 << 20
            gain = (ratio << 10) // (readings + (ratio >> 10) + 1)
            soc += (gain >> 8) * miss + ((gain & 255) * miss >> 8)
            upper = variance >> 10
            variance -= upper * (gain >> 10) + (
                (upper * (gain & 1023) + ((variance & 1023) * gain >> 10) + 512) >> 10
            )
            miss = doubt * 61 - (sigma << 2)  # u is 61/4 ppm
            sigma += ((gain >> 10) * (miss >> 2) + ((gain & 1023) * (miss >> 2) >> 10) + 512) >> 10

            if given[_PULL] and cell_100uv[cell] >= given[_TOP_100UV] and soc < given[_TOP]:
                soc += given[_PULL]
                if soc > given[_TOP]:
                    soc = given[_TOP]
            if soc >> 28:
                soc = _FULL - 1 if soc > 0 else 0

        if variance:
            variance += given[_NOISE]
            variances[cell] = variance if variance < _MAX_VARIANCE else _MAX_VARIANCE
        sigma_ppm[cell] = sigma if sigma < _MAX_SIGMA_PPM else _MAX_SIGMA_PPM
        socs[cell] = soc
        soc_ppm[cell] = ((soc >> 11) * 15_625 + 16_384) >> 11 if soc < _FULL - 2048 else 1_000_000
    return 0


def soc_at(ocv: ptr32, volts_100uv: int) -> int:
    """The SoC in ppm at which the OCV is this."""
    for segment in range(_SEGMENTS):
        if volts_100uv < ocv[segment + 1]:
            part = max(volts_100uv - ocv[segment], 0) * 15_625 // (ocv[segment + 1] - ocv[segment])
            return (segment * 15_625 + part) >> 1
    return 1_000_000


def from_ppm(ppm: int) -> int:
    return min(scale(ppm, 1 << 16, 15_625) << 6, _FULL - 1)


class SocFilter:
    def __init__(self, config: Config) -> None:
        cells = config["cells"]
        self.soc = zeros("i", cells)
        self.variance = zeros("i", cells)
        self.soc_ppm = zeros("i", cells)
        self.sigma_ppm = zeros("i", cells)
        self.given = zeros("i", _GIVEN)
        self.drift_ppm = self.drift_carry = 0
        self.tail_ms = 0  # how long a charge has looked complete
        self._ocv = config.table("cell.ocv_100uv")
        self._lasts_ms = config["cell.error_lasts_s"] * 1000
        self._drift_ppm_per_h = config["cell.drift_ppm_per_h"]
        # A random walk that covers the drift in the time that an error lasts, in 2^-32 for 16 s.
        per_kilosecond = scale(self._drift_ppm_per_h, 1000, 54_932)
        self._noise = scale(per_kilosecond * per_kilosecond, config["cell.error_lasts_s"], 62_500) + 1

    def configure(self, full_100uv: int, top_ppm: int) -> None:
        self._top_100uv = full_100uv - _CLOSE_TO_FULL_100UV
        self._top = from_ppm(top_ppm)

    def seed(self, cell: int, soc_ppm: int, sigma_ppm: int) -> None:
        """A sigma of 0 leaves the cell to be started from its voltage."""
        self.soc[cell] = from_ppm(soc_ppm)
        self.soc_ppm[cell] = soc_ppm
        self.sigma_ppm[cell] = sigma_ppm or _MAX_SIGMA_PPM
        root = scale(sigma_ppm, 4, 61)
        self.variance[cell] = max(root * root, 1) if sigma_ppm else 0

    def begin(self, period: Period, starting: bool) -> None:
        given = self.given
        span_ms = period.span_ms
        given[_NOISE] = (scale(self._noise, (span_ms + 31) // 62, 128) + 1) >> 1
        # Charge that moved is a little off too, for the capacity is never known exactly.
        self.drift_carry += self._drift_ppm_per_h * ((span_ms + 25) // 50)
        self.drift_ppm = self.drift_carry // 72_000 + period.blind_ppm
        self.drift_carry %= 72_000
        given[_DRIFT_PPM] = self.drift_ppm + (abs(period.charge) >> 15)
        given[_BLIND] = period.blind_ppm
        given[_STARTING] = starting
        given[_READINGS] = given[_PULL] = 0
        if not period.read:
            return
        read_ms = max(period.read_ms, 250)
        given[_READINGS] = 4 * self._lasts_ms // read_ms
        given[_ALARM_SHIFT] = 4 if read_ms < 4000 else 2 if read_ms < 16_000 else 0
        # Time counts up and down, so that a float current which swings around zero still ends the charge.
        if period.high_100uv >= self._top_100uv and period.mean_rate <= _TAIL_RATE:
            self.tail_ms = min(self.tail_ms + read_ms, 2 * _TAIL_MS)
            if self.tail_ms >= _TAIL_MS:
                given[_PULL] = _PULL_PER_MS * min(read_ms, 20_000)
                given[_TOP] = self._top
                given[_TOP_100UV] = self._top_100uv
        else:
            self.tail_ms = max(self.tail_ms - (read_ms >> 1), 0)

    def run(self, period: Period, work: Workspace, gains: ptr16) -> None:
        observe(
            self._ocv, self.soc, gains, work.charge, work.open_100uv, work.error,
            work.residual, work.implied, work.doubt, work.first, work.end,
        )  # fmt: skip
        correct(
            self.given, self.soc, self.variance, self.sigma_ppm, self.soc_ppm, period.cell_100uv,
            work.implied, work.doubt, work.first, work.end,
        )  # fmt: skip
