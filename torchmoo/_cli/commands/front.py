"""``torchmoo front``: find a whole Pareto front."""

import sys
from argparse import Namespace

from ..._fronts.search import find_front
from ..._solving.salvage import feasible_so_far
from ..methods import check_method, method_keywords
from ..outputs import check_outputs, draw_fronts, keeping_the_work, open_log, written
from ..report import Exit, Report, counted, table
from ..target import load_target, source_files


def run(args: Namespace) -> Report:
    check_outputs(args, [args.starts, *source_files(args)])
    target = load_target(args, args.starts or args.points, whole_front=True)
    options = method_keywords(args.method and check_method(args.method), args)
    keeping = keeping_the_work(args.out, lambda path, so_far: so_far.save(path))
    progress, code = None if sys.stderr.isatty() else False, Exit.SUCCESS
    with keeping, open_log(args.logdir) as logger:
        try:
            options["max_rounds"] = args.max_rounds
            front = find_front(target.problem, args.points, args.seed, logger, progress, **options)
        except KeyboardInterrupt as error:
            if (front := feasible_so_far(error)) is None:
                raise
            code = Exit.INTERRUPTED
    stop = "interrupted" if code == Exit.INTERRUPTED else "the evaluations ran out"
    if args.out:
        front.save(args.out)
    if args.plot:
        label = counted(len(front), "point")
        draw_fronts(args.plot, {label: front}, target.true_front(), str(target))
    ends = front.f.amin(0), front.knee().f, front.f.amax(0)
    lines = [
        f"{target}: {counted(len(front), 'nondominated point')}"
        + (f" so far, when {stop}." if front.interrupted else "."),
        *table(
            ["", "least", "at the knee", "greatest"],
            zip(
                front._marked("{} (maximized)"), *(values.tolist() for values in ends), strict=True
            ),
        ),
        *written(args),
    ]
    facts = {
        **target.facts,
        "seed": args.seed,
        "names": front.names,
        "maximize": front.maximize,
        "points": len(front),
        "evaluations": front.evaluations,
        "interrupted": front.interrupted,
        "knee": front.knee().index,
        "x": front.x,
        "f": front.f,
        "violation": front.violation,
    }
    return Report(lines, facts, code)
