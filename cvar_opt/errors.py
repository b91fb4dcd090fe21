"""The ways a job can fail. Each message names the place and the remedy."""


class CvarOptError(Exception):
    """Base of every error raised on purpose. `exit_code` is what the command returns for it."""

    exit_code = 1


class InputError(CvarOptError, ValueError):
    """A file, flag or argument cannot be used as given."""

    exit_code = 2


class InfeasibleError(CvarOptError):
    """No holdings meet all the limits."""

    exit_code = 3


class UnboundedError(CvarOptError):
    """The objective improves without end, so some position lacks a limit."""

    exit_code = 3


class SolverError(CvarOptError):
    """A numerical method stopped without a trustworthy answer."""

    exit_code = 4


class LimitError(CvarOptError):
    """A limit on time, memory or size stopped the job."""

    exit_code = 4
