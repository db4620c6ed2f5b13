"""Which mode holds: a Markov chain of probabilities, and decisions with hysteresis."""

from typing import NamedTuple

import numpy as np

from gridse.errors import ConvergenceError
from gridse.linalg.arrays import Array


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
