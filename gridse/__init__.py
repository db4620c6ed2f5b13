"""Static and dynamic state estimation of power grids.

Everything public is named in `__init__.pyi`, where editors and type checkers see it too. Each name
is imported on first use, since pandapower takes seconds to load.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
