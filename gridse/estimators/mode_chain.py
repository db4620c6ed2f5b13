"""Which mode holds: a Markov chain of probabilities, and decisions with hysteresis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridse.errors import ConvergenceError
from gridse.linalg.arrays import Array
from gridse.models.modes import NOMINAL

_PREFIX = "mode: "


def fault_transitions(count: int, onset: float, recovery: float) -> Array:
    """From each mode (row) to each: the first is nominal, and all others are as likely."""
    chances = np.full((count, count), onset / max(count - 1, 1))
    chances[:, 0] = recovery
    np.fill_diagonal(chances, 0.0)
    return chances + np.diag(1 - chances.sum(axis=1))


def posterior(prior: Array, log_likelihoods: Array) -> tuple[Array, float]:
    """The modes' probabilities and the readings' log density; -inf or NaN turns a mode off."""
    with np.errstate(divide="ignore"):
        scores = np.log(prior) + np.where(np.isnan(log_likelihoods), -np.inf, log_likelihoods)
    if not np.isfinite(best := scores.max()):
        raise ConvergenceError("No mode both fits the readings and keeps its constraints.")
    weights = np.exp(scores - best)
    return weights / weights.sum(), float(best + np.log(weights.sum()))


class Decision(NamedTuple):
    """The mode that is held to be true, and the one that has led against it for some steps."""

    mode: int = 0
    rival: int = 0
    lead: int = 0

    def after(self, probabilities: Array, threshold: float, hold: int) -> "Decision":
        """A rival takes over once it has been above the threshold for `hold` steps on end."""
        best = int(probabilities.argmax())
        if best == self.mode or probabilities[best] < threshold:
            return Decision(self.mode)
        lead = self.lead + 1 if best == self.rival else 1
        return Decision(best) if lead >= hold else Decision(self.mode, best, lead)


def notes(
    names: Sequence[str], probabilities: Array, before: Decision, now: Decision
) -> dict[str, Any]:
    """A step's "decision", its "event" where that has changed, and each "mode: NAME"."""
    event = names[now.mode] if now.mode else f"back to {NOMINAL}"
    chances = {_PREFIX + name: p for name, p in zip(names, probabilities.tolist(), strict=True)}
    return {"decision": names[now.mode], "event": event * (now.mode != before.mode), **chances}


def probabilities_of(steps: pd.DataFrame) -> pd.DataFrame:
    """A column for each mode, from a table of steps with those notes."""
    columns = [name for name in steps if name.startswith(_PREFIX)]
    return steps[columns].astype(float).rename(columns=lambda name: name.removeprefix(_PREFIX))


def events_of(steps: pd.DataFrame) -> pd.DataFrame:
    """A row for each change of decision: step, time, event, probability, and `since` when the
    mode had been the most likely one.
    """
    chances, time = probabilities_of(steps), steps.time.array
    leader = chances.fillna(-1.0).to_numpy().argmax(axis=1)
    began = np.maximum.accumulate(np.arange(len(steps)) * (np.diff(leader, prepend=-1) != 0))
    rows = np.flatnonzero(steps.event.fillna("") != "")
    return pd.DataFrame(
        {
            "step": rows,
            "time": time[rows],
            "event": steps.event.to_numpy()[rows],
            "since": time[began[rows]],
            "probability": chances.to_numpy()[rows, leader[rows]],
        }
    )
