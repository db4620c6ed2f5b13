"""The linear example (3.120) of Tabacek's thesis: RMSE against the true parameter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import gridse

A = np.array([[0.9802, 0.0196], [0.0, 0.9802]])
SLOPE = np.array([[0.0, 0.099], [0.0, 0.0]])
C = np.array([[1.0, -1.0]])
Q = np.array([[1.9608, 0.0195], [0.0195, 1.9605]])
MODEL = gridse.LinearModel(A, C, Q, 1.0, x0=[1, 1], parameters={"theta": {"A": SLOPE}})
FILTERS = {
    "kalman": "ekf",
    "xdkf": gridse.Desensitized(method="xdkf", weight=0.5),
    "xdkf, normalised": gridse.Desensitized(method="xdkf", weight=0.5, normalised=True),
    "xdkf-z": gridse.Desensitized(weight=0.5),
    "learning": "desensitized",
    "h-infinity": "h-infinity",
}


def simulate(theta: float, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The states and readings, from rest."""
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal([0, 0], Q, steps)
    for step in range(1, steps):
        x[step] += (A + theta * SLOPE) @ x[step - 1]
    return x, x @ C.T + rng.standard_normal((steps, 1))


def errors(
    filters: Mapping[str, Any], thetas: Sequence[float], runs: int, steps: int = 1000
) -> pd.DataFrame:
    """The root mean square length of the error: a row for each filter, a column for each theta."""
    squares = pd.DataFrame(0.0, index=list(filters), columns=thetas)
    for theta in thetas:
        for seed in range(runs):
            x, y = simulate(theta, steps, seed)
            for label, estimator in filters.items():
                error = gridse.track(MODEL, y, estimator).mean - x
                squares.loc[label, theta] += (error**2).sum() / (steps * runs)
    return squares**0.5


def main() -> None:
    table = errors(FILTERS, [-1.0, -0.5, 0.0, 0.5, 1.0], runs=2)
    print(table.assign(worst=table.max(axis=1)).round(1).to_string())
