"""What a reader must know before trusting a study's table."""

import itertools
from collections import Counter
from collections.abc import Sequence

from jaxpanel.errors import Notes, counted
from jaxpanel.montecarlo.plan import describe, within
from jaxpanel.montecarlo.replications import INTEGRATION_TOLERANCE, Replications

#: Trouble in more than this share of a cell's replications is a warning as well as a note.
_WORRYING = 0.1


def study_notes(samples: Sequence[Replications]) -> tuple[str, ...]:
    notes = Notes()
    for name in dict.fromkeys(sample.estimator for sample in samples):
        own = [sample for sample in samples if sample.estimator == name]
        reasons = sum((Counter(sample.failures()) for sample in own), Counter[str]())
        why = ", ".join(f"{count:,} {reason}" for reason, count in reasons.most_common())
        failed = [sample.failed for sample in own]
        _report(notes, own, failed, f"failed ({why}). The statistics leave them out.")
        _report(
            notes,
            own,
            [int(sample.inaccurate.sum()) for sample in own],
            f"had a quadrature error above {INTEGRATION_TOLERANCE:g}. The statistics include "
            "them; use more nodes.",
        )
        _report(
            notes,
            own,
            [sample.incomplete() for sample in own],
            "converged but lacked a parameter or an interval that the others have. See the "
            "summary's used and no_interval.",
        )
    _check_randomness(notes, samples)
    return tuple(notes)


def _check_randomness(notes: Notes, samples: Sequence[Replications]) -> None:
    """Caution if no replication differs, as when a simulator draws with NumPy and not JAX."""
    for _, members in itertools.groupby(samples, lambda sample: sample.cell):
        cell = list(members)
        if all(sample.constant for sample in cell):
            notes.caution(
                f"Every replication gave the same result{within(cell[0].cell)}. Check that "
                "simulate draws with jax.random from its key, and not with numpy.random."
            )
            return


def _report(
    notes: Notes, samples: Sequence[Replications], counts: Sequence[int], what: str
) -> None:
    if not (most := max(counts)):
        return
    reps, worst = len(samples[0].status), samples[counts.index(most)]
    text = f"{worst.estimator}: {sum(counts):,} of {counted(reps * len(samples), 'fit')} {what}"
    if len(samples) > 1:
        text += f" The worst cell, with {most:,}, is {describe(worst.cell)}."
    (notes.caution if most > _WORRYING * reps else notes.append)(text)
