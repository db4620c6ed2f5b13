"""Names for array types."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# The element type is in the name only: numpy's stubs lose it in ordinary arithmetic.
Array: TypeAlias = NDArray[Any]
Complex: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
