"""Every method on one benchmark: pick lr on validation data, then score on test data."""

from functools import cache, partial
from statistics import geometric_mean, median

import torch

from . import baselines, ours
from .catalogue import HELD_OUT, load
from .run import train

RATES = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)
SUM, BALANCER, UPGRAD = "Adam on the sum", "`Balancer`", "UPGrad"
DESCENT, DESCENT_SUM = "`BalancedDescent`", "its step on the sum"
TUNED = {
    SUM: baselines.summed,
    "logs": baselines.logs,
    "uncertainty": baselines.uncertainty,
    "FAMO": baselines.famo,
    UPGRAD: baselines.upgrad,
    BALANCER: ours.balancer,
}
UNTUNED = {DESCENT: ours.balanced, DESCENT_SUM: ours.sum_in_balanced_descent}
SOAP, EQUAL_TIME, BALANCED_SOAP = "`SOAP` on the sum", "Adam, equal time", "`Balancer`, `SOAP`"
UNRETUNED = "`Balancer` at the sum's `lr`"
# These take the rate that was tuned for Adam on the sum, or with the same weights.
AT_ADAMS_RATE = {
    UNRETUNED: (ours.balancer, SUM),
    SOAP: (ours.soap, SUM),
    BALANCED_SOAP: (ours.balancer_with_soap, BALANCER),
}
METHODS = [*TUNED, *UNTUNED, *AT_ADAMS_RATE, EQUAL_TIME]
_LONG_RUN = 1000


def tuned_rate(score_at, start=1e-2, rates=RATES):
    """Try three rates, and go on for as long as the best is at an end."""
    best, scores = rates.index(start), {}
    while untried := {best - 1, best, best + 1} & set(range(len(rates))) - set(scores):
        scores |= {index: score_at(rates[index]) for index in untried}
        best = min(scores, key=scores.get)
    return rates[best]


def score(run, split):
    return geometric_mean([min(max(error, 1e-12), 1e12) for error in run[split]])


class Contest:
    def __init__(self, name, quick, device, seeds=3):
        torch.set_num_threads(1)
        self.benchmark = load(name).to(device)
        self.steps = 2 if quick else self.benchmark.steps
        self.seeds = range(1 if quick else seeds)
        self.run = cache(partial(train, self.benchmark))

    def tuned(self, build):
        """A long run takes the rate that is best for a fifth of its steps."""
        steps = self.steps // 5 if self.steps > _LONG_RUN else self.steps
        start = self.benchmark.usual_lr or 1e-2
        return tuned_rate(lambda lr: score(self.run(build, lr, 0, steps), "validation"), start)

    def result(self, build, lr, steps=None):
        runs = [self.run(build, lr, seed, steps or self.steps) for seed in self.seeds]
        scores = {split: [score(run, split) for run in runs] for split in ("validation", "test")}
        return scores | {"lr": lr, "seconds": median(run["seconds"] for run in runs)}


def all_methods(name, quick, device, methods, known):
    """Add these methods to the known results. The costly baselines skip some benchmarks."""
    contest, results = Contest(name, quick, device), dict(known.get(name, {}))
    long = contest.steps > _LONG_RUN
    for method in methods:
        skipped = (long and method not in (SUM, BALANCER, UNRETUNED)) or (
            method == UPGRAD and name not in HELD_OUT and not quick
        )
        if method in UNTUNED:
            lr = contest.benchmark.usual_lr or ours.DEFAULT_LR
            results[method] = contest.result(UNTUNED[method], lr)
        elif skipped:
            continue
        elif method == UNRETUNED and results[BALANCER]["lr"] == results[SUM]["lr"]:
            results[method] = results[BALANCER]
        elif method in AT_ADAMS_RATE:
            build, tuned_for = AT_ADAMS_RATE[method]
            results[method] = contest.result(build, results[tuned_for]["lr"])
        elif method == EQUAL_TIME:
            steps = round(
                contest.steps * max(1, results[SOAP]["seconds"] / results[SUM]["seconds"])
            )
            results[method] = contest.result(baselines.summed, results[SUM]["lr"], steps)
        else:
            results[method] = contest.result(TUNED[method], contest.tuned(TUNED[method]))
    return results
