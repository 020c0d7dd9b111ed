"""Count the points at which a user's function is evaluated, and stop at a cap."""

from .._checks import check_integer


class OutOfEvaluations(BaseException):
    """The next batch would exceed the cap. No handler for a failing function may swallow this."""


class Budget:
    def __init__(self, cap: int | None = None) -> None:
        self.cap = None if cap is None else check_integer("max_evaluations", cap, at_least=1)
        self.spent = 0

    def spend(self, points: int) -> None:
        if self.cap is not None and self.spent + points > self.cap:
            raise OutOfEvaluations
        self.spent += points

    def too_small(self) -> ValueError:
        return ValueError(
            f"max_evaluations={self.cap} ran out before there was a feasible point to report. "
            "Raise it. A gradient by finite differences takes an evaluation for each variable."
        )
