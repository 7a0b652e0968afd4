"""Exceptions of the layers that do not know ASE. The calculator turns each into ASE's counterpart."""


class BadInput(ValueError):
    """A name, value or file that cannot be used. The message names the cause and the remedy."""


class MissingLibrary(RuntimeError):
    """An optional library is needed. The message says how to install it."""


class NumericalFailure(ArithmeticError):
    """An algorithm broke down and could not recover."""
