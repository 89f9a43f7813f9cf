"""Host tools for ubms: flash, monitor, log, replay, simulate, and the offline mathematics."""
