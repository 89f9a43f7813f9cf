"""The `consensus` law, after Lee, Kim, Lee, Kwon, Lee and Yun, with the modules' mean as the leader.

With e a module's SoC above the mean, and the gain and the weights w that `ubms design` certified:

    wanted outflow of module m = gain * (e[m] + sum over j of w[m][j] * (e[m] - e[j]))

A ring can only move charge, so the outflows' mean is taken off. Link m then carries their running sum, less
the least such sum, because it carries one way.
"""

from ubms.viper import PAD, const, micropython, ptr32

_FARTHEST_PPM = const(1 << 18)
_LINK_WORDS = const(3)  # module, neighbour, weight in Q10


@micropython.viper
def agree(flow_ppm: ptr32, soc_ppm: ptr32, modules: int, links: ptr32, link_words: int) -> int:
    """Fill in each link's flow, divided by the gain.

    A difference is cut to 2^18 and a weight is at most 2^12. A module's weights sum to at most 32, so its
    outflow is within 2^24, and the running sum over 32 modules within 2^29.
    """
    pad = int(PAD)
    total = 0
    for module in range(modules):
        flow_ppm[module] = soc_ppm[module]
        total += soc_ppm[module]
    at = 0
    while at < link_words:
        node = links[at]
        above = soc_ppm[node] - soc_ppm[links[at + 1]]
        if above > _FARTHEST_PPM:
            above = _FARTHEST_PPM
        elif above < 0 - _FARTHEST_PPM:
            above = 0 - _FARTHEST_PPM
        pull = above * links[at + 2] >> 10
        flow_ppm[node] = (flow_ppm[node] << pad >> pad) + pull
        total += pull
        at += _LINK_WORDS

    mean = total // modules
    running = 0
    least = 0
    for module in range(modules):
        running += (flow_ppm[module] << pad >> pad) - mean
        flow_ppm[module] = running
        if running < least or module == 0:
            least = running
    for module in range(modules):
        flow_ppm[module] = (flow_ppm[module] << pad >> pad) - least
    return 0
