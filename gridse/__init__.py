"""Static and dynamic state estimation of power grids.

Everything public is named here. Each name is imported on first use, since pandapower takes
seconds to load.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "errors": ["GridseError", "InputError", "UnobservableError", "ConvergenceError"],
    "network.loading": ["load_grid"],
    "measurements.reading": ["read_measurements"],
    "models.base": ["Model"],
    "models.series": ["Frame"],
    "models.linear": ["LinearModel"],
    "estimators.base": ["Estimator", "Belief"],
    "estimators.driver": ["track"],
    "estimators.wls": ["WLS"],
    "estimators.ekf": ["EKF", "IEKF"],
    "estimators.ukf": ["UKF"],
    "estimators.filterpy_adapter": ["CKF", "EnKF"],
    "estimators.robust": ["LAV", "Huber", "SHGM"],
    "estimators.sise": ["SISE"],
    "estimators.steady_sise": ["steady_sise"],
    "study.input_checking": ["check_inputs"],
    "estimators.set_membership": ["SetMembership"],
    "estimators.h_infinity": ["HInfinity"],
    "estimators.desensitized": ["Desensitized"],
    "estimators.imm": ["IMM"],
    "models.modes": ["Mode"],
    "estimators.multi_area": ["MultiArea"],
    "estimators.multi_rate": ["MultiRate"],
    "study.settings": ["Study"],
    "study.result": ["load_result"],
    "study.placement": ["place"],
    "study.recorded": ["estimate"],
    "study.stabilising": ["design_stabiliser"],
    "study.checking": ["check"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = [*_HOME_OF, "plots"]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("gridse.plots")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'gridse' has no attribute {name!r}")
    return getattr(import_module(f"gridse.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
