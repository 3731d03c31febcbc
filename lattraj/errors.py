"""The exceptions and warnings that lattraj raises on purpose."""


class InputError(ValueError):
    """A file, table, option or model cannot be used. The message says where and how to mend it."""


class UnsupportedModelError(InputError):
    """The model holds an edit that the sampler or a derived quantity cannot honour."""


class LattrajWarning(UserWarning):
    """Something the user should know before trusting a result."""
