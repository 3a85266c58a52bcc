"""The errors qufit raises on purpose. Each message gives the cause and the remedy."""


class QufitError(Exception):
    """Base of every error that is about the input or the call, not a fault in qufit."""


class ReadError(QufitError):
    """A file is missing, damaged, too large or ambiguous."""


class DataError(QufitError, ValueError):
    """A spectrum cannot be fitted as asked."""


class OptionError(QufitError, ValueError):
    """An option is wrong whatever the data."""


class WriteError(QufitError):
    """An output file cannot be written."""
