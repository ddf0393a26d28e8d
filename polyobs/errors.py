"""The exceptions. Each message names the cause and the remedy."""


class PolyobsError(Exception):
    """Base of every error that polyobs raises on purpose."""


class InputError(PolyobsError, ValueError):
    """An argument or a file is malformed."""


class InfeasibleError(PolyobsError, ValueError):
    """The request is well formed, but what it asks for does not exist."""


class LimitError(PolyobsError, ValueError):
    """The input, or the work that it needs, is past a stated limit."""


class NumericalError(PolyobsError, ArithmeticError):
    """Floating point could not give an answer that passes its check."""


class VerificationError(PolyobsError, ValueError):
    """A design claims more than can be proved of it."""


class GapWarning(UserWarning):
    """A design or an invariant set is sound, but looser than was asked."""
