"""This module knows other libraries' arrays and quantities by their protocols, and so imports none of them.

agps converts no unit, but notices when that of an output changes.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np


def plain(value: object) -> object:
    """Return a tensor or other foreign array as a NumPy array.

    Any other value is returned as it is, and so is one that would lose a mask or a unit.
    """
    if isinstance(value, np.ndarray | np.generic | Mapping) or not hasattr(type(value), "__array__") or has_unit(value):
        return value
    array: Any = value
    if hasattr(array, "detach"):  # PyTorch converts no gradient, no other device and no bfloat16 by itself
        array = array.detach().cpu()
        array = array.double() if "bfloat16" in str(array.dtype) or "float8" in str(array.dtype) else array
    elif hasattr(type(array), "__cuda_array_interface__") and hasattr(array, "get"):  # nor does CuPy its device
        array = array.get()
    converted = np.asarray(array)
    # JAX's short floats are types that NumPy does not count as numbers.
    return converted.astype(float) if "float" in converted.dtype.name and converted.dtype.kind != "f" else converted


def has_unit(value: object) -> bool:
    """Tell whether a value is a quantity of pint, astropy or unyt, or an xarray that holds one."""
    if hasattr(type(value), "dims"):
        value = getattr(value, "data", None)
    return any(hasattr(type(value), method) for method in ("m_as", "to_value"))


def pure_number(quantity: Any) -> object | None:
    """Return the value of a quantity whose units cancel, as those of 5 % and mm/m do.

    Return None for any other quantity, and for an angle.
    """
    quantity = quantity.data if hasattr(type(quantity), "dims") else quantity
    if hasattr(quantity, "m_as"):
        return quantity.m_as("") if quantity.unitless else None
    try:
        number: object = quantity.to_value("")
    except Exception:  # each library has its own error
        return None
    return number


class WithUnit(float):
    """A WithUnit is a number with the unit that the simulator gave it, such as `WithUnit(1.2, "kW")`."""

    unit: str

    def __new__(cls, value: float, unit: str = "") -> Self:
        number = super().__new__(cls, value)
        number.unit = unit
        return number


class ArrayWithUnit(np.ndarray):
    """An ArrayWithUnit is an array with the unit that the simulator gave it."""

    unit = ""

    def __new__(cls, values: Any, unit: str = "") -> Self:
        array = np.asarray(values).view(cls)
        array.unit = unit
        return array

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return ArrayWithUnit, (np.asarray(self), self.unit)
