"""The one exception that the command line shows as a message instead of a traceback."""


class UserError(Exception):
    """Bad input or a missing resource. The message is one line: the cause, then the remedy."""
