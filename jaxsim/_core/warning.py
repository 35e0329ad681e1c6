"""Warnings that point at the user's own line."""

import inspect
import warnings


class JaxsimWarning(RuntimeWarning):
    """The category of all of jaxsim's warnings.

    Examples:
        >>> import warnings
        >>> import jaxsim as js
        >>> with warnings.catch_warnings(action="ignore", category=js.JaxsimWarning):
        ...     state, result = js.replicate(js.seed(0), lambda s: js.normal(s)[1] > 9, 100)
    """


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "jaxsim":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxsimWarning, stacklevel=level)
