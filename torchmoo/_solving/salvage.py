"""Keep the work of a run that an exception ends."""

import warnings
from contextlib import suppress

COUPLED_ROWS = (
    "fn gave other values for a batch than for its points one at a time, as after a sum or mean "
    "without dim. The run was repeated with one point a call. Pass batched=False to begin that way."
)


def attach(error: BaseException, work: object) -> None:
    """Put the work on the exception as ``partial_result``, and say so in its traceback."""
    with suppress(AttributeError):  # An exception may refuse attributes.
        error.partial_result = work  # type: ignore[attr-defined]
        note = f"The {type(work).__name__} so far is this exception's partial_result."
        error.__notes__ = [*getattr(error, "__notes__", []), note]


def warn_if_unconfirmed(unverified: bool) -> None:
    if unverified:
        warnings.warn(
            "The values so far assume that fn treats the rows of a batch independently, since the "
            "run ended before that was checked. Pass batched=True or batched=False to state it.",
            stacklevel=3,
        )
