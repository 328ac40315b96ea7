"""What the notes say about the rows that absorbed effects leave without information."""

import numpy as np

from jaxpanel.data.absorbed import Absorbed
from jaxpanel.errors import Notes, counted
from jaxpanel.families.base import Family
from jaxpanel.numerics import separation


def note_omissions(absorbed: Absorbed, family: Family, kinds: np.ndarray, notes: Notes) -> None:
    """A note for each of the `kinds` of row that was dropped."""
    counts = np.bincount(kinds, minlength=separation.constant(len(absorbed.terms)))
    for place, term in absorbed.in_order:
        exact = "effect fits their only row"
        exact = exact if term.slope is None else "slope fits their one or two rows exactly"
        reasons = separation.constant(place), family.at_one_limit
        for kind, why in (reasons, (separation.singleton(place), exact)):
            if counts[kind]:
                levels = counted(len(np.unique(term.levels[kinds == kind])), "level")
                rows = counted(counts[kind], "row")
                notes.append(f"Dropped {levels} of {term.spec.label} ({rows}) whose {why}.")
    if count := counts[separation.BY_EFFECTS]:
        notes.append(f"Dropped {counted(count, 'row')} that the effects predict perfectly.")
    if count := counts[separation.BY_REGRESSORS]:
        notes.caution(
            f"Dropped {counted(count, 'row')} that some regressors, with the effects, predict "
            "perfectly (separation)."
        )
