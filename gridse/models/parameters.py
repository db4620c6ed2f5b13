"""Uncertain parameters: choosing them by name, and derivatives that a model does not give."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, TypeVar

import numpy as np

from gridse.errors import listing, unknown_name
from gridse.linalg.arrays import Array

T = TypeVar("T")

USUAL_ERROR = 0.1
"""The relative standard deviation of a parameter about which nothing else is said."""


def by_pattern(
    table: Mapping[str, T], names: Iterable[str], kind: str = "parameter"
) -> dict[str, T]:
    """A value for each name that a key such as `line.*.x_ohm_per_km` matches; later keys win."""
    names, found = list(names), {}
    for pattern, value in flattened(table).items():
        matches = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
        if not matches:
            hint = f"This model has: {listing(_families(names), 20) or 'none'}."
            raise unknown_name(kind, pattern, names, hint)
        found.update(dict.fromkeys(matches, value))
    return found


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """A table with dotted keys, which TOML reads as nested tables unless they are quoted."""
    flat = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat.update({f"{key}.{rest}": item for rest, item in flattened(value).items()})
        else:
            flat[str(key)] = value
    return flat


def usual_std(model: Any) -> dict[str, float]:
    """How uncertain each parameter is by default: the model's `parameter_std`, or a tenth."""
    if (stated := getattr(model, "parameter_std", None)) is not None:
        return dict(stated)
    return {name: USUAL_ERROR * abs(value) for name, value in model.parameters.items()}


class Neighbours:
    """A model's copies with one parameter moved up or down, for central differences."""

    def __init__(self, model: Any, names: Sequence[str]) -> None:
        values = model.parameters
        self._steps = [1e-4 * (abs(values[name]) or 1.0) for name in names]
        self._pairs = [
            [model.with_parameters({name: values[name] + sign * step}) for sign in (1, -1)]
            for name, step in zip(names, self._steps, strict=True)
        ]

    def derivatives(self, function: Callable[[Any], Array]) -> Array:
        """The derivatives (p, ...) of a function of the model."""
        pairs = zip(self._pairs, self._steps, strict=True)
        return np.array([(function(up) - function(down)) / (2 * h) for (up, down), h in pairs])


def _families(names: Iterable[str]) -> list[str]:
    starred = (".".join("*" if part.isdigit() else part for part in n.split(".")) for n in names)
    return list(dict.fromkeys(starred))
