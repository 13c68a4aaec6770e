"""The types of the values that travel from the host to the device."""

from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

if TYPE_CHECKING:
    from jax import Array

# Arrays in any nest of tuples, lists and dictionaries.
PyTree: TypeAlias = Any


def host_array(value: Any, dtype: type | None = None) -> "Array":
    """Make a NumPy array for a field that device code will read.

    Such a field is declared as a JAX array, which is what it is wherever it is used. Until then it stays
    on the host, so that building a policy or a table claims no device, and one transfer moves them all.
    """
    return cast("Array", np.asarray(value, dtype))
