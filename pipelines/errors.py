"""The error that blames the input, not the program."""


class InputError(ValueError):
    """Unusable arguments or input. The message is one line: the file, row, cause and remedy."""
