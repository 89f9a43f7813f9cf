"""What an operator's command does to the state."""

from ubms import sample as inputs
from ubms.core.faults import CELL_FALLING, LATCHED
from ubms.core.state import State
from ubms.sample import Sample


def obey(state: State, sample: Sample) -> None:
    command = sample.command
    history = state.history
    if command == inputs.CLEAR:
        state.protection.clear()
        if state.protection.levels[CELL_FALLING] != LATCHED:
            state.falling.clear()
        state.balancer.clear()
        history.clear()
    elif command == inputs.SET:
        state.settings.change({sample.command_key: sample.command_value})
        state.configure()
    elif command == inputs.DEFAULTS:
        state.settings.revert()
        state.configure()
    elif command == inputs.KEEP:
        history.foreign = False
    elif command == inputs.DISCARD and (history.foreign or history.corrupt):
        history.foreign = history.corrupt = False
        state.estimator.unlearn()
        state.settings.revert()
        state.configure()
