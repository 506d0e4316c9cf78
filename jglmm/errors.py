"""The exceptions and warnings of the package."""


class InputError(ValueError):
    """A formula, table or option that cannot be used. The message names the cause and the cure."""


class JglmmWarning(UserWarning):
    """The base of every warning that jglmm gives."""


class ConvergenceWarning(JglmmWarning):
    """The optimiser stopped short of a maximum, or the likelihood has none."""


class DataWarning(JglmmWarning):
    """The data can be fitted, but probably not in the way that was meant."""
