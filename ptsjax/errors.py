"""The errors that a user can cause, and the limits past which input is refused."""


class InputError(ValueError):
    """The input was refused. The message names the file, the place and the cause."""


class NoEstimateError(Exception):
    """One movement cannot be estimated. The message becomes its row's `message`."""
