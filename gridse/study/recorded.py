"""Estimation from recorded readings."""

import copy
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gridse.errors import ConvergenceError, UnobservableError
from gridse.estimators import driver
from gridse.estimators.base import STEP_ERRORS, Belief, Estimator, Status
from gridse.estimators.registry import EstimatorLike, describe, resolve
from gridse.estimators.tracks import Track
from gridse.models.base import Gaussian, Model
from gridse.models.series import Frame
from gridse.study.estimate import Estimate
from gridse.study.estimate_tables import Limits, Stretch, Tables
from gridse.study.progress import progress_bars
from gridse.study.recording import ModelMaker, Recording, prepare_recording


def estimate(
    grid: Any,
    measurements: Any = None,
    estimator: EstimatorLike = "wls",
    *,
    bad_data: str = "flag",
    uncertainty: bool = True,
    pseudo: Any = None,
    zero_injection: Any = "auto",
    changes: Any = None,
    vm_limits: tuple[float, float] | None = None,
    max_loading: float | None = None,
    model: ModelMaker | None = None,
    progress: bool = False,
    **reading: Any,
) -> Estimate:
    """Estimate a grid's state from recorded readings, at one moment or over a series.

    `grid` is anything that `load_grid` takes. `measurements` is what `read_measurements` takes
    or gives, by default `net.measurement`; further keywords, such as `channels`, go to it.

    bad_data: "flag" names suspect readings, and "reject" also leaves them out.
    uncertainty: whether to work out standard deviations.
    pseudo: guess the unmetered injections from "ratings", "profiles" or a profile table.
    zero_injection: the buses held at zero power. "auto" is those with nothing connected and no
        power meter, "all" every one with nothing connected; or "none", or a list.
    changes: a table of switch states and tap positions over time.
    vm_limits, max_loading: the limits in per unit and percent, in place of the net's own.
    model: makes a model from (grid, meters), in place of the tracking model.

    A single snapshot raises `UnobservableError` or `ConvergenceError`. In a series, a step that
    fails has a status and a reason in `steps`; only meters that could never do are refused.
    """
    chosen, limits = resolve(estimator), Limits.of(vm_limits, max_loading)
    method = chosen
    recording = prepare_recording(
        grid,
        measurements,
        changes=changes,
        zero_injection=zero_injection,
        pseudo=pseudo,
        model=model,
        **reading,
    )
    recording.require_observable()
    settings = {
        "estimator": describe(chosen),
        "bad_data": bad_data,
        "uncertainty": uncertainty,
        "zero_injection": zero_injection,
        "vm_limits": vm_limits,
        "max_loading": max_loading,
    }
    if progress:
        name = settings["estimator"]["name"]
        with progress_bars({name: len(recording.state)}, True) as advance:
            stretches = _run(recording, method, uncertainty, lambda steps: advance(name, steps))
    else:
        stretches = _run(recording, method, uncertainty, lambda steps: None)
    if len(recording.state) == 1:
        _raise_failure(stretches[0].track)
    return Estimate(Tables(recording, stretches, limits), settings)


def _run(
    recording: Recording, estimator: Estimator, uncertainty: bool, progress: Callable[[int], None]
) -> list[Stretch]:
    models = {setup: driver.prepare(estimator, setup.model) for setup in recording.setups}
    stretches: list[Stretch] = []
    for setup, series in recording.stretches():
        began, model, belief = time.perf_counter(), models[setup], None
        if stretches and (belief := (before := stretches[-1]).track.last) is not None:
            old = models[before.setup]
            if list(old.states) != list(model.states):
                belief = _carried(estimator, before.track, old, model, series.frame(0))
        track = driver.run(
            model, series, estimator, belief, uncertainty=uncertainty, progress=progress
        )
        stretches.append(Stretch(setup, series.first, track, time.perf_counter() - began))
    return stretches


def _carried(
    estimator: Estimator, track: Track, old: Model, new: Model, frame: Frame
) -> Belief | None:
    """The belief with which to go on after buses came to life or went dead; None to begin anew.

    States that both models have keep their mean and covariance. Guaranteed bounds cannot be
    carried in that form.
    """
    belief = track.last
    if belief is None or belief.cov is None or track.bound is not None:
        return None
    position = {name: index for index, name in enumerate(old.states)}
    kept = [index for index, name in enumerate(new.states) if name in position]
    source = [position[new.states[index]] for index in kept]
    try:
        mean, cov = (part.copy() for part in new.prior(frame))
        mean[kept], cov[kept], cov[:, kept] = belief.mean[source], 0.0, 0.0
        cov[np.ix_(kept, kept)] = belief.cov[np.ix_(source, source)]
        informed = copy.copy(new)
        vars(informed)["prior"] = lambda frame: Gaussian(mean, cov)
        return estimator.start(informed, frame)
    except STEP_ERRORS:
        return None


def _raise_failure(track: Track) -> None:
    if not track.usable[0]:
        blind = track.status[0] == Status.UNOBSERVABLE
        raise (UnobservableError if blind else ConvergenceError)(track.reason[0])
