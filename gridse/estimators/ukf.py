"""The unscented Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

from gridse.estimators.base import Belief
from gridse.estimators.correction import Correction, Whitener, as_matrix, reading_noise
from gridse.estimators.kalman import KalmanFilter, gaussian
from gridse.estimators.unscented import Regression, unscented
from gridse.linalg.arrays import Array
from gridse.linalg.dense import square_root
from gridse.models.base import Gaussian, Model
from gridse.models.series import Frame


@dataclass(frozen=True, kw_only=True)
class UKF(KalmanFilter):
    """The unscented Kalman filter: sigma points in place of Jacobians.

    The sigma points give a straight line through the measurement function and the covariance of
    what it misses, which is added to R; the update is then the linear one.
    """

    name = "ukf"

    alpha: float | None = None
    """The sigma points' spread; by default sqrt(3) standard deviations."""
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.demand(self.alpha is None or self.alpha > 0, "alpha", "positive")
        self.demand(self.beta >= (self.alpha or 1.0) ** 2, "beta", "at least alpha squared")
        self.demand(self.kappa >= 0, "kappa", "zero or more")

    def regress(self, function: Callable[[Array], Array], mean: Array, root: Array) -> Regression:
        """The unscented transform with these settings."""
        return unscented(function, mean, root, self.alpha, self.beta, self.kappa)

    def propagate(self, model: Model, state: Gaussian, frame: Frame) -> Gaussian:
        if type(model).transition is Model.transition:
            return state
        line = self.regress(
            lambda x: model.transition(x, frame), state.mean, square_root(state.cov)
        )
        return Gaussian(line.value, line.cov)

    def update(self, model: Model, belief: Belief, frame: Frame) -> Belief:
        mean, cov = gaussian(belief)
        present, root = frame.present, square_root(cov)
        noise = as_matrix(reading_noise(model, mean, frame, present))
        line = self.regress(lambda x: model.measure(x, frame)[:, present], mean, root)
        whiten = Whitener(noise + line.curvature @ line.curvature.T)
        correction = Correction(root, whiten(line.slope))
        innovation = whiten(frame.z[present] - line.value)
        shift = correction.shift(innovation)
        fit = correction.log_likelihood(shift, innovation - correction.slope @ shift, whiten)
        return Belief(mean + root @ shift, correction.cov(), belief.memory, log_likelihood=fit)
