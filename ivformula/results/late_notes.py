"""The sentences that a LATE summary adds. Those that cast doubt on the estimate are warnings too."""

import numpy as np
import pandas as pd

from ivformula.algebra.rows import Array
from ivformula.errors import counted, listing, warn

THIN_OVERLAP = 0.01


def on_estimand(treatment: str, tables: dict[str, pd.DataFrame], method: str) -> list[str]:
    first_stage, error = tables["contrasts"].loc["first_stage"].to_numpy()
    notes = [f"The encouraging value, which raises {treatment}, is {tables['group_means'].index[1]}."]
    subject = "each cell's LATE" if method == "saturated" else "the LATE"
    if "shares" not in tables:
        notes.append(f"{treatment} has more than two values, so the estimate is the average causal response.")
    elif tables["shares"].loc["always_takers", "estimate"] == 0:
        notes.append(
            f"Noncompliance is one-sided: there are no always-takers, so {subject} is the effect on the treated."
        )
    elif tables["shares"].loc["never_takers", "estimate"] == 0:
        notes.append(
            f"Noncompliance is one-sided: there are no never-takers, so {subject} is the effect on the untreated."
        )
    if first_stage < 2 * error:
        notes.append(f"The first stage is within two standard errors of zero, so {treatment} may have no compliers.")
        warn(notes[-1])
    return notes


def on_overlap(score: Array) -> str:
    note = f"Overlap: the logit's probability of encouragement runs from {score.min():.3g} to {score.max():.3g}."
    if thin := int(np.sum(np.minimum(score, 1 - score) < THIN_OVERLAP)):
        note += f" On {counted(thin, 'row')} it is within {THIN_OVERLAP} of 0 or 1, which makes the weights unstable."
        warn(note)
    return note


def on_cells(instrument: str, cells: pd.DataFrame) -> list[str]:
    notes = []
    if len(fixed := cells[~cells["instrument_varies"]]):
        notes.append(
            f"{instrument} does not vary in {counted(len(fixed), 'cell')} with "
            f"{counted(fixed['nobs'].sum(), 'row')}, which get no weight: {listing(fixed.index.tolist())}."
        )
    if len(opposite := cells[cells["opposite_sign"]]):
        notes.append(
            f"The first stage has the opposite sign in {counted(len(opposite), 'cell')}, which is evidence "
            f"against monotonicity: {listing(opposite.index.tolist())}."
        )
    for note in notes:
        warn(note)
    return notes
