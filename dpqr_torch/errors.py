"""The errors and warnings that users meet. Their text never holds a value from a row."""


class InputError(ValueError):
    """An argument, a file or a set of sites that cannot be used. No budget has been spent."""


class RunError(RuntimeError):
    """A run that started and could not finish."""


class PrivacyWarning(UserWarning):
    """The guarantee or the budget is not what the caller probably expects."""
