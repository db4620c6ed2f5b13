from . import plots
from .errors import ConvergenceError, GridseError, InputError, UnobservableError
from .estimators.base import Belief, Estimator
from .estimators.desensitized import Desensitized
from .estimators.driver import track
from .estimators.ekf import EKF, IEKF
from .estimators.filterpy_adapter import CKF, EnKF
from .estimators.h_infinity import HInfinity
from .estimators.imm import IMM
from .estimators.multi_area import MultiArea
from .estimators.multi_rate import MultiRate
from .estimators.robust import LAV, SHGM, Huber
from .estimators.set_membership import SetMembership
from .estimators.sise import SISE
from .estimators.steady_sise import steady_sise
from .estimators.ukf import UKF
from .estimators.wls import WLS
from .measurements.reading import read_measurements
from .models.base import Model
from .models.linear import LinearModel
from .models.modes import Mode
from .models.series import Frame
from .network.loading import load_grid
from .study.checking import check
from .study.input_checking import check_inputs
from .study.placement import place
from .study.recorded import estimate
from .study.result import load_result
from .study.settings import Study
from .study.stabilising import design_stabiliser

__all__ = [
    "CKF",
    "EKF",
    "IEKF",
    "IMM",
    "LAV",
    "SHGM",
    "SISE",
    "UKF",
    "WLS",
    "Belief",
    "ConvergenceError",
    "Desensitized",
    "EnKF",
    "Estimator",
    "Frame",
    "GridseError",
    "HInfinity",
    "Huber",
    "InputError",
    "LinearModel",
    "Mode",
    "Model",
    "MultiArea",
    "MultiRate",
    "SetMembership",
    "Study",
    "UnobservableError",
    "check",
    "check_inputs",
    "design_stabiliser",
    "estimate",
    "load_grid",
    "load_result",
    "place",
    "plots",
    "read_measurements",
    "steady_sise",
    "track",
]
