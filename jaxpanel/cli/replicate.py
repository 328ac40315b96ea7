"""`jaxpanel replicate`."""

import argparse
import os
from pathlib import Path

from jaxpanel import studies
from jaxpanel.cli.report import Printout, writable
from jaxpanel.errors import OptionError, check_count


def run(args: argparse.Namespace) -> Printout:
    if args.reps is not None:
        check_count("--reps", args.reps)
    check_count("--seed", args.seed, 0)
    figure = None if args.figure is None else _figure_path(args.figure)
    name = args.name.replace("_", "-")
    checkpoint = None if args.checkpoint is None else os.path.expanduser(args.checkpoint)
    study = studies.replicate(
        name, args.reps, seed=args.seed, checkpoint=checkpoint, progress=args.progress
    )
    facts = {"study": name, "reps": args.reps, "seed": args.seed}
    report = Printout(str(study), study.tables, facts, study.notes)
    if figure is None:
        return report
    if study.plot is None:
        # It is too late to refuse: the tables may have taken an hour.
        return report.noting([f"This study has no figure, so {args.figure} was not written."])
    study.plot().savefig(figure, bbox_inches="tight")
    return report


def _figure_path(name: str) -> Path:
    import matplotlib

    if Path(name).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise OptionError(f"End --figure {name} in .png, .pdf or .svg.")
    matplotlib.use("Agg")  # no window, and no need of a display
    return writable(name)
