"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all, on one thread."""

import os
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

from gridse.errors import unknown_name


def main() -> None:
    """Each public module of this folder is a benchmark with a function `main`."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    known = [module.name for module in modules if not module.name.startswith("_")]
    for name in sys.argv[1:]:
        if name not in known:
            sys.exit(str(unknown_name("benchmark", name, known)))
    chosen, sys.argv[1:] = sys.argv[1:] or known, []
    for name in chosen:
        module = import_module(f"benchmarks.{name}")
        print(f"\n== {name}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
        module.main()


if __name__ == "__main__":
    main()
