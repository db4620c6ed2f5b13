"""Every general estimator on the same readings of a distribution and a transmission grid."""

import pandas as pd

import gridse
from benchmarks._common import MV, show

NAMES = ["wls", "huber", "shgm", "lav", "iekf", "ukf", "sise", "h-infinity", "imm"]
NAMES += ["desensitized", "multi-area", "set-membership"]


def main() -> None:
    """Two days from a cold start, with uniform noise so that the bounds of the set hold too."""
    for grid in (MV, "case118"):
        study = gridse.Study(grid=grid, steps=192, runs=2, noise="uniform", estimators=NAMES)
        summary = study.run().summary().set_index(["quantity", "estimator"])
        vm, va = (summary.loc[quantity].loc[NAMES] for quantity in ("vm_pu", "va_degree"))
        table = {
            "vm / wls": vm.rmse / vm.rmse["wls"],
            "va / wls": va.rmse / va.rmse["wls"],
            "vm in band": vm.coverage,
            "va in band": va.coverage,
            "failed": vm.failed_steps,
        }
        print(f"{grid}: wls has {vm.rmse['wls']:.3g} pu and {va.rmse['wls']:.3g} degrees")
        show(pd.DataFrame(table).reset_index().to_dict("records"))
