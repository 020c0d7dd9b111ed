"""The rule for the weights with one part taken out at a time, on validation data."""

from statistics import geometric_mean
from unittest.mock import patch

from common.reporting import print_table

from torchmoo._training.balancing import rule

from . import ours
from .quality import Contest

BENCHMARKS = [
    *("units", "easy", "penalty", "VAE", "forces", "Helmholtz 2", "full batch", "advection"),
    *("inverse", "Kovasznay"),
]
WHOLE = "the whole rule"
PARTS = {
    WHOLE: {"_QP_SHARE": rule._QP_SHARE},
    "always convex": {"_CONCAVE": rule._CONVEX},
    "always concave": {"_CONVEX": rule._CONCAVE},
    "gradient lengths alone": {"_CONVEX": 1.0, "_CONCAVE": 1.0},
    "no memory of coupling": {"_COUPLING_MEMORY": 1e-3},
    "aligned tasks not coupled": {"_ALIGNED_SHARE": 0.0},
    "opposed tasks trusted": {"_OPPOSED": (2.0, 3.0)},
    "steady tasks trusted": {"_STEADY_POWER": 1e6},
    "no QP": {"_QP_SHARE": 0.0},
    "weights that jump": {"_RATE": 100.0},
}


def ablated(name, quick, device):
    contest = Contest(name, quick, device, seeds=2)

    def error(build):
        contest.run.cache_clear()
        return geometric_mean(contest.result(build, ours.DEFAULT_LR)["validation"])

    ratios, plain = {}, error(ours.sum_in_balanced_descent)
    for part, constants in PARTS.items():
        with patch.multiple(rule, **constants):
            ratios[part] = error(ours.balanced) / plain
    return ratios


def report(results):
    rows = [[part, *(f"{row[part]:.2f}" for row in results.values())] for part in PARTS]
    print_table("Error over the plain sum's, without each part", ["", *results], rows)
