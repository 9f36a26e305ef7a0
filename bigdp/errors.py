"""Every error that bigdp raises on purpose, and its warning."""

import warnings


class BigdpError(Exception):
    """The root of every error raised on purpose."""


class InputError(BigdpError, ValueError):
    """The problem or the settings are refused; nothing was touched."""


class StoreError(BigdpError):
    """A store is damaged, locked, or could not be written."""


class NumericalError(BigdpError):
    """NaN or overflow appeared during a solve."""


class Stopped(BigdpError):
    """A solve ended early on a signal or a time limit; the same call resumes it."""


class BigdpWarning(UserWarning):
    """The answer may not be the one that was meant."""


def warn(message: str) -> None:
    """Tell the user that the answer is in doubt. The message names the cause and the remedy."""
    warnings.warn(message, BigdpWarning, stacklevel=3)
