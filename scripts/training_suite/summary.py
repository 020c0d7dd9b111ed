"""The tables of the training benchmark, from {benchmark: {method: result}}."""

from statistics import geometric_mean

from common.reporting import print_table

from .catalogue import GROUPS
from .quality import (
    BALANCED_SOAP,
    BALANCER,
    DESCENT,
    DESCENT_SUM,
    EQUAL_TIME,
    SOAP,
    SUM,
    TUNED,
    UNRETUNED,
)

# Each column divides one method's test error by another's.
WEIGHTS = {
    **{method: (method, SUM) for method in TUNED if method != SUM},
    UNRETUNED: (UNRETUNED, SUM),
    DESCENT: (DESCENT, SUM),
    "the same, over its own sum": (DESCENT, DESCENT_SUM),
}
PRECONDITIONER = {
    SOAP: (SOAP, SUM),
    "the same, at equal time": (SOAP, EQUAL_TIME),
    BALANCED_SOAP: (BALANCED_SOAP, SUM),
}
_WITH_RANGE = {(SOAP, SUM), (BALANCER, SUM), (DESCENT, DESCENT_SUM)}


def _by_seed(row, pair, split="test"):
    if not set(pair) <= set(row):
        return []
    return [a / b for a, b in zip(*(row[method][split] for method in pair), strict=True)]


def _cell(row, pair):
    if not (ratios := _by_seed(row, pair)):
        return ""
    spread = f" ({min(ratios):.2f}–{max(ratios):.2f})" * (pair in _WITH_RANGE)
    return f"{geometric_mean(ratios):.2f}{spread}"


def _total(rows, pair):
    ratios = [geometric_mean(found) for row in rows if (found := _by_seed(row, pair))]
    return f"{geometric_mean(ratios):.2f}, {max(ratios):.2f}" if len(ratios) == len(rows) else ""


def report(results):
    _tables(results, "Test error over tuned Adam's on the sum", WEIGHTS)
    rows = {name: row for name, row in results.items() if SOAP in row}
    _tables(rows, "SOAP at Adam's rate: test error over Adam's", PRECONDITIONER)
    ratios = [geometric_mean(_by_seed(row, (SOAP, SUM), "validation")) for row in rows.values()]
    if ratios:
        print(
            f"\nOn validation data SOAP is at or below Adam on {sum(r <= 1 for r in ratios)} of "
            f"{len(ratios)} benchmarks, and at worst {max(ratios):.2f} times Adam."
        )


def _tables(results, title, columns):
    groups = {
        "Held out": GROUPS["Held out"],
        "Held out, long": GROUPS["Held out, long"],
        "Seen": GROUPS["Supervised"] | GROUPS["Opposed"],
        **GROUPS,
        "All": results,
    }
    chosen = {title: [results[n] for n in names if n in results] for title, names in groups.items()}
    totals = [
        [f"{group} ({len(rows)})", *(_total(rows, pair) for pair in columns.values())]
        for group, rows in chosen.items()
        if rows
    ]
    print_table(f"{title}: the geometric mean, and the worst", ["", *columns], totals)
    names = [name for group in GROUPS.values() for name in group if name in results]
    rows = [[name, *(_cell(results[name], pair) for pair in columns.values())] for name in names]
    print_table(title, ["", *columns], rows)
