"""The `flow` law: the least charge that each link of the ring must carry to bring every module into a band.

Link m runs from module m to the next. It must take away what would leave modules before it above the band,
and bring what modules after it lack to reach the band:

    push[m] = max(0, push[m - 1] + soc[m] - top)
    pull[m] = max(0, pull[m + 1] + bottom - soc[m + 1])
    flow[m] = max(push[m], pull[m])

No plan for that band carries less on any link. The busiest link sets the time, so the band is placed where
the greatest push equals the greatest pull, and every link runs in proportion so that all end together.
"""

from ubms.viper import const, micropython, ptr16, ptr32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

_HALVINGS = const(7)


@micropython.viper
def carry(flow_ppm: ptr32, soc_ppm: ptr32, modules: int, bottom: int, top: int) -> int:
    """Fill in the flows for this band, and return the greatest push less the greatest pull.

    The first lap of the ring finds what comes round to the start. Two laps of 32 modules stay under 2^27.
    """
    push = 0
    most_push = 0
    for _ in range(2):
        for link in range(modules):
            push += soc_ppm[link] - top
            if push < 0:
                push = 0
            if push > most_push:
                most_push = push
            flow_ppm[link] = push
    pull = 0
    most_pull = 0
    for _ in range(2):
        receiver = 0
        link = modules - 1
        while link >= 0:
            pull += bottom - soc_ppm[receiver]
            if pull < 0:
                pull = 0
            if pull > most_pull:
                most_pull = pull
            if pull > flow_ppm[link]:
                flow_ppm[link] = pull
            receiver = link
            link -= 1
    return most_push - most_pull


def plan(flow_ppm: "array[int]", soc_ppm: "array[int]", mean_ppm: int, band_ppm: int) -> None:
    """Charge is conserved, so the band holds the mean. Bisection finds the best such band."""
    move = band_ppm // 2
    bottom = mean_ppm - move
    for _ in range(_HALVINGS):
        move //= 2
        bottom += move if carry(flow_ppm, soc_ppm, len(soc_ppm), bottom, bottom + band_ppm) > 0 else -move


@micropython.viper
def allocate(duty: ptr16, flow_ppm: ptr32, modules: int, full_ppm: int, max_duty: int) -> int:
    """Turn flows into duties: duty = max_duty * sqrt(flow / full), since the power goes as duty squared.

    If any flow is above `full_ppm`, all are scaled down alike. The ratio is in Q15, and the root in Q14.
    """
    for link in range(modules):
        if flow_ppm[link] > full_ppm:
            full_ppm = flow_ppm[link]
    shift = 0
    while full_ppm >> shift >= 1 << 15:
        shift += 1
    for link in range(modules):
        square = (flow_ppm[link] >> shift << 15) // (full_ppm >> shift) << 13
        root = 0
        bit = 1 << 14
        while bit:
            if (root + bit) * (root + bit) <= square:
                root += bit
            bit >>= 1
        duty[link] = root * max_duty >> 14
    return 0
