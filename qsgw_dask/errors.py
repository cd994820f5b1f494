"""The errors that a user can act on."""

import difflib


class InputError(ValueError):
    """A structure, setting or run store that cannot be used; the message names the cause."""


class CalculationError(RuntimeError):
    """A stage that failed on valid input; the message names the stage and the cause."""


class ConvergenceWarning(UserWarning):
    """The cycle reached its default limit of iterations; the run keeps what it has."""


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f"; did you mean '{close[0]}'?" if close else ""
