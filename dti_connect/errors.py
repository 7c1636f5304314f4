"""The errors and the warning that the package raises when its input is at fault."""

import warnings

ANATOMY_REJECTED = "Rejected as the anatomical reference:"
"""The prefix of the error that rejects a structural image for which there is a fallback.

A run that sees this prefix processes the participant again, with the next anatomical reference.
"""


class InputError(ValueError):
    """The input cannot be used. The message names the file, the cause and the cure."""


class MissingFileError(InputError, FileNotFoundError):
    """A required file does not exist."""


class WrongGradientsError(InputError):
    """The axes of the gradient directions (bvecs) are clearly flipped or swapped."""


class Terminated(KeyboardInterrupt):
    """The process received SIGTERM. This exception unwinds the stack as Ctrl-C does."""


class DataWarning(UserWarning):
    """The input was used, but the user should check it."""


def warn(message: str) -> None:
    """Issue a `DataWarning` that is attributed to the caller."""
    warnings.warn(message, DataWarning, stacklevel=2)
