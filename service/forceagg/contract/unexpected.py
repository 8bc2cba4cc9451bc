"""An error that nobody foresaw, while one message is read, costs only that message."""

from forceagg.contract.errors import InputError, Reason, quoted

is_fatal = False
"""The tests and the fuzzer set this, so that no fault of a reader can pass as a refusal."""


class UnexpectedError(InputError):
    """A fault of forceagg's own. Whoever reports it shows the trace of the `original` too."""

    def __init__(self, error: Exception) -> None:
        cause = f"could not be read, by a fault in forceagg ({quoted(error)}); please report it"
        super().__init__("message", cause, Reason.UNEXPECTED)
        self.original = error


def as_refusal(error: Exception) -> InputError:
    """Use it on whatever reading a message has raised."""
    if isinstance(error, InputError):
        return error
    if is_fatal:
        raise error
    return UnexpectedError(error)
