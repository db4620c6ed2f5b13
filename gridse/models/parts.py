"""Models that fall into independent parts."""

from typing import NamedTuple

from gridse.linalg.arrays import Indices


class Parts(NamedTuple):
    """A model's attribute `parts` numbers them, from 0. It promises that the functions and the
    noise of one part depend on no other's states, and that the readings' errors are independent.
    """

    states: Indices
    meters: Indices
    """-1 for a meter that no part uses."""
    quantities: Indices
