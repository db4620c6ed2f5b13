"""Set-membership estimation: bounds that hold whenever the noise keeps within its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gridse.errors import ConvergenceError, InputError
from gridse.estimators.base import Belief, Estimator, Status
from gridse.estimators.bounded_sets import BoundedSet, Strips, linearisation_error
from gridse.estimators.correction import Whitener, reading_noise
from gridse.estimators.ellipsoids import Intersection
from gridse.estimators.input_update import Joint, fit_readings
from gridse.estimators.inputs import Augmented, input_covariance, is_size
from gridse.linalg.arrays import Array
from gridse.linalg.dense import square_root
from gridse.models.base import Gaussian, Model, Outputs
from gridse.models.series import Frame

_PRIOR_BOUND = 3.0
"""How many standard deviations of a model's prior hold its first state, or its unknown inputs."""
_ROUNDING = 1e-9
_SOLVER_TOLERANCE = 1e-6
"""Added to the bounds of derived quantities, which come from iterations such as a power flow."""
_PASSES = 8


class Region(NamedTuple):
    """The states centre + e, for e in a set."""

    centre: Array
    around: BoundedSet
    cov: Array
    """The Kalman covariance, from which the gain method takes its gain."""
    level: float = 1.0
    """The selective methods' scale factor, sigma squared."""
    corrected: bool = False
    strips: Strips | None = None


@dataclass(frozen=True, kw_only=True)
class SetMembership(Estimator):
    """A set that holds the true state, given bounds on the noise in place of its distribution.

    The default method follows the error of an iterated Kalman filter exactly,

        e = (I - K H) (F e + w) - K v,

    as a zonotope, so each bound is the worst case over all noise within its limits. The others
    keep one ellipsoid, as SM 1 to 4 of Boragolla's thesis: the least in determinant or in trace,
    or, selectively, left as predicted unless the readings hold news. Each adds the error of
    linearising to w and v. Readings that no state in the set can explain restart it.
    """

    name = "set-membership"

    method: Literal["gain", "determinant", "trace", "selective", "selective-exact"] = "gain"
    noise_bound: float | None = None
    """The largest noise in standard deviations: by default sqrt(3), that of uniform noise."""
    noise_shape: Literal["box", "ellipsoid"] = "box"
    """With "ellipsoid", Q, R and P0 are the shape matrices of ellipsoids that hold the noise."""
    process_noise: Any = None
    """A fixed Q: one variance, a diagonal or a matrix. By default the model's own."""
    input_bound: Any = None
    """How far unknown inputs go from their usual values: one number, or one for each."""
    generators: int = 1000
    """The most generators that the gain method carries on; fewer are faster and looser."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for setting in ("noise_bound", "process_noise", "input_bound"):
            self.demand(is_size(getattr(self, setting)), setting, "positive")
        self.demand(np.ndim(self.input_bound) < 2, "input_bound", "a number or a list of them")
        self.demand(self.generators >= 0, "generators", "zero or more")

    def start(self, model: Model, frame: Frame) -> Belief:
        mean, cov = model.prior(frame)
        if self.method != "gain":
            self._refuse_unbounded(Augmented(model, frame), mean, frame)
        return Belief(mean, cov, {**self._holding(cov, _PRIOR_BOUND)._asdict(), "level": 1.0})

    def step(self, model: Model, belief: Belief, frame: Frame) -> Belief:
        augmented = Augmented(model, frame, persistent=False)
        predicted = self._predict(augmented, belief, frame)
        status, reason = Status.OK, ""
        if not frame.present.any():
            region, status = predicted, Status.PRIOR
            reason = "No reading arrived: this is the prediction alone."
        elif corrected := self._correct(augmented, predicted, frame):
            region = corrected
            if gaps := model.blind_spots(frame):
                status, reason = Status.PRIOR, f"The bounds rest on the prior in part. {gaps}"
        else:
            (region, reason), status = self._restart(augmented, predicted, frame), Status.RESTARTED
        return replace(self._belief(augmented, region, frame), status=status, reason=reason)

    @property
    def _limit(self) -> float:
        """The noise's bound in standard deviations."""
        return self.noise_bound or (np.sqrt(3.0) if self.noise_shape == "box" else 1.0)

    def _holding(self, cov: Array, limit: float) -> BoundedSet:
        """The set that a model's covariance stands for."""
        if self.noise_shape == "ellipsoid":
            return BoundedSet.ellipsoid(self._limit**2 * cov)
        return BoundedSet.zonotope(limit * square_root(cov))

    def _noise(self, through: Array, error: Array, widen: float) -> BoundedSet:
        """The image of the whitened meter noise and of a linearisation error."""
        limit = widen * self._limit * (1 + _ROUNDING)
        if self.noise_shape == "box":
            return BoundedSet.zonotope(through * (limit + error))
        return BoundedSet(through * error, limit**2 * through @ through.T)

    def _process_noise(self, model: Model, x: Array, frame: Frame) -> Array | None:
        if self.process_noise is None:
            return model.process_noise(x, frame)
        given, n = np.asarray(self.process_noise, dtype=float), len(x)
        self.demand(given.shape in [(), (n,), (n, n)], "process_noise", f"sized for {n} states")
        return given if given.ndim == 2 else np.eye(n) * given

    def _refuse_unbounded(self, augmented: Augmented, x: Array, frame: Frame) -> None:
        lacking = (
            "input_bound" if augmented.linear and augmented.p and self.input_bound is None else ""
        )
        if self._process_noise(augmented.model, x, frame) is None:
            lacking = "process_noise"
        if lacking:
            raise InputError(
                f'{self.name}: method "{self.method}" must know how far the state can move in a '
                f"step, which this {type(augmented.model).__name__} does not say. "
                f'Set {lacking}, or use method "gain".'
            )

    def _predict(self, augmented: Augmented, belief: Belief, frame: Frame) -> Region:
        n, p, memory = augmented.n, augmented.p, belief.memory
        around = BoundedSet(memory["generators"], memory["shape"])
        centre, cov = belief.mean, np.zeros((n, n)) if belief.cov is None else belief.cov
        noise = self._process_noise(augmented.model, centre, frame)
        if noise is None:
            # Nothing bounds the change, so each step begins anew from the model's wide prior.
            (centre, cov), noise = augmented.model.prior(frame), np.zeros((n, n))
            around = self._holding(cov, _PRIOR_BOUND)
        if p:
            size = self._input_covariance(augmented)
            inputs = BoundedSet.zonotope(np.eye(n + p, p, -n) @ (_PRIOR_BOUND * square_root(size)))
            around = around.mapped(np.eye(n + p, n)).plus(inputs)
            centre, cov = np.append(centre, np.zeros(p)), block_diag(cov, size)
        elif type(augmented.model).transition is Model.transition:
            return self._disturbed(Region(centre, around, cov, memory["level"]), noise)
        F, error = augmented.transition_jacobian(centre, frame), np.zeros(n + p)
        if not augmented.linear:
            error = linearisation_error(lambda x: augmented.transition(x, frame), centre, F, around)
        around = around.mapped(F).plus(BoundedSet.box(error))
        cov = F @ cov @ F.T + np.diag((error / self._limit) ** 2)
        moved = Region(augmented.transition(centre[None], frame)[0], around, cov, memory["level"])
        return self._disturbed(moved, augmented.widen(noise))

    def _input_covariance(self, augmented: Augmented) -> Array:
        bound = self.input_bound
        variance = None if bound is None else (np.asarray(bound, dtype=float) / _PRIOR_BOUND) ** 2
        return input_covariance(variance, augmented, None, f"{self.name}: input_bound")

    def _disturbed(self, region: Region, noise: Array, limit: float | None = None) -> Region:
        around, cov = region.around, region.cov + noise
        if noise.any():
            around = around.plus(self._holding(noise, limit or self._limit))
        if self.method != "gain":
            around = around.reduced(0, np.ones(len(cov)))
        return region._replace(around=around, cov=cov)

    def _correct(
        self, augmented: Augmented, region: Region, frame: Frame, widen: float = 1.0
    ) -> Region | None:
        """A region that holds all of this one that fits the readings; None if nothing does."""
        if self.method == "gain":
            return self._through_gain(augmented, region, frame, widen)
        return self._intersect(augmented, region, frame, widen)

    def _through_gain(
        self, augmented: Augmented, prior: Region, frame: Frame, widen: float
    ) -> Region | None:
        size = len(prior.centre)
        fit = fit_readings(
            augmented, Joint(prior.centre, augmented.root(prior.cov), np.zeros((size, 0))), frame
        )
        (centre, root, _), (H, _, whiten) = fit.posterior, fit.tangent
        read = _reader(augmented, frame, whiten)
        residual = whiten(frame.z[frame.present]) - read(centre[None])[0]
        innovation = residual + H @ (centre - prior.centre)
        K = root @ (H @ root).T
        offset = BoundedSet.zonotope((prior.centre + K @ innovation - centre)[:, None])
        carried = prior.around.mapped(np.eye(size) - K @ H).plus(offset)
        error = np.zeros(len(H))
        around = carried.plus(self._noise(K, error, widen))
        if not augmented.linear:
            error = linearisation_error(read, centre, H, around)
            around = carried.plus(self._noise(K, error, widen))
        # No combination of the innovations can exceed what the set and the noise allow.
        limits, eye = widen * self._limit * (1 + _ROUNDING) + error, np.eye(len(H))
        odd, off = np.abs(innovation) > limits, np.abs(residual) > limits
        tests = np.vstack([residual, eye[odd], eye[off] - H[off] @ K])
        allowed = prior.around.reach(tests @ H) + self._noise(tests, error, widen).reach()
        if (np.abs(tests @ innovation) > allowed + _ROUNDING * np.abs(innovation).max()).any():
            return None
        return Region(
            centre, around, root @ root.T, corrected=True, strips=Strips(H, residual, limits)
        )

    def _intersect(
        self, augmented: Augmented, region: Region, frame: Frame, widen: float
    ) -> Region | None:
        present, selective = frame.present, self.method.startswith("selective")
        whiten = Whitener(reading_noise(augmented, region.centre, frame, present))
        read, error = _reader(augmented, frame, whiten), np.zeros(present.sum())
        method: str = self.method
        for _ in range(_PASSES):
            centre, around = region.centre, region.around
            H = whiten(augmented.measure_jacobian(centre, frame)[present])
            if not augmented.linear:
                error = linearisation_error(read, centre, H, around)
            noise = self._noise(np.eye(len(H)), error, widen)
            axes = noise.reduced(0, noise.reach()).reach()
            innovation = (whiten(frame.z[present]) - read(centre[None])[0]) / axes
            level = region.level if method.startswith("selective") else 1.0
            both = Intersection(around.shape, level, H / axes[:, None], innovation)
            if both.empty:
                return None
            if weight := both.weight(method):
                shift, shape, level = both.ellipsoid(weight)
                level = level if method.startswith("selective") else region.level
                region = Region(
                    centre + shift, BoundedSet.ellipsoid(shape), region.cov, level, True
                )
            # A set that has outgrown its tangent is cut down again, news or none.
            if error.max() < self._limit or (not weight and not method.startswith("selective")):
                break
            method = "trace" if selective else method
        return region

    def _restart(self, augmented: Augmented, predicted: Region, frame: Frame) -> tuple[Region, str]:
        """Widen the prediction by the prior until the readings fit; failing that, the noise."""
        prior = augmented.widen(augmented.model.prior(frame).cov)
        remembers = (
            self._process_noise(augmented.model, predicted.centre[: augmented.n], frame) is not None
        )

        def attempt(growth: float, widen: float) -> Region | None:
            wide = self._disturbed(predicted._replace(level=1.0), growth**2 * prior, _PRIOR_BOUND)
            try:
                return self._correct(augmented, wide, frame, widen)
            except ConvergenceError:
                return None

        for growth in 10.0 ** np.arange(5 if remembers else 0):
            if region := attempt(growth, 1.0):
                reason = "No state in the predicted set fits the readings, so the set began anew."
                return attempt(3 * growth, 1.0) or region, reason
        for widen in 2.0 ** np.arange(1, 13):
            if region := attempt(float(remembers), widen):
                return region, (
                    "The readings contradict each other within their noise bounds. The set began "
                    f"anew with bounds {widen:g} times as wide: look for a bad meter, or raise "
                    "noise_bound."
                )
        raise ConvergenceError("No state fits the readings. Check their units and signs.")

    def _belief(self, augmented: Augmented, region: Region, frame: Frame) -> Belief:
        n, (centre, around, cov, level, corrected, strips) = augmented.n, region
        slope = augmented.report_jacobian(centre, frame)
        value = augmented.report(centre[None], frame)[0]
        bound = strips.reach(slope, around, augmented.root(cov)) if strips else around.reach(slope)
        if type(augmented.model).report is not Model.report:
            bound += _SOLVER_TOLERANCE + linearisation_error(
                lambda x: augmented.report(x, frame), centre, slope, around
            )
        notes: dict[str, Any] = {"corrected": corrected}
        inputs = (
            Gaussian(centre[n:], cov[n:, n:]) if augmented.p and self.method == "gain" else None
        )
        if augmented.p:
            notes["input_bound"] = around.reach()[n:]
        around = BoundedSet(around.generators[:n], around.shape[:n, :n])
        around = around.reduced(self.generators, around.reach())
        return Belief(
            centre[:n],
            cov[:n, :n] if self.method == "gain" else None,
            {**around._asdict(), "level": level},
            inputs=inputs,
            outputs=Outputs(value, bound=bound + _ROUNDING * np.abs(value)),
            notes=notes,
        )


def _reader(model: Model, frame: Frame, whiten: Whitener) -> Callable[[Array], Array]:
    """What the meters that arrived would read at states (k, n), whitened."""
    return lambda x: whiten(model.measure(x, frame)[:, frame.present].T).T
