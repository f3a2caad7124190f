"""The one error that reaches users without a traceback."""


class UnbakeError(Exception):
    """Bad input or a broken set-up. The message names the cause and the remedy."""
