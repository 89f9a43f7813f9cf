"""What the estimator's kernels hand to each other about the cells of one tick, and forget after it."""

from ubms.viper import zeros


class Workspace:
    """Entry k is of cell `first + k`. Voltages are in 100 uV, and resistances are the drop at 1C."""

    def __init__(self, size: int) -> None:
        self.first = self.end = 0
        # From the model
        self.charge = zeros("i", size)  # this period's, with balancing, in 2^-28 of the profile's capacity
        self.instant = zeros("i", size)  # the drop across the profile's series resistance
        self.relaxing = zeros("i", size)  # and across its three RC pairs
        self.drop = zeros("i", size)  # both, with the cell's learned resistance
        self.open_100uv = zeros("i", size)  # the OCV that the reading implies
        self.error = zeros("i", size)  # of that OCV, one sigma
        # From the filter
        self.residual = zeros("i", size)  # the reading less the model's voltage
        self.implied = zeros("i", size)  # the SoC by the voltage alone, in 2^-16
        self.doubt = zeros("i", size)  # of that SoC, one sigma
