"""Turning what callers pass into arrays, with errors that name the field and the index."""

import numpy as np
from numpy.typing import ArrayLike

from gridflock._kernel import Bools, Floats

# Far beyond any real power, energy or price, and small enough that sums of squares stay finite.
LARGEST = 1e100


def numbers(name: str, values: ArrayLike) -> Floats:
    """A private copy of one number or a one-dimensional array of them."""
    try:
        given = np.asarray(values)
        if given.dtype.kind in "cmM":
            raise TypeError(f"got {given.dtype}")
        array = np.array(given, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if array.ndim > 1:
        raise ValueError(f"{name} must be one-dimensional, but its shape is {array.shape}")
    return array


def vector(
    name: str,
    values: ArrayLike,
    size: int | None = None,
    minimum: float | None = None,
    allow_inf: bool = False,
) -> Floats:
    """A checked private copy. One number is repeated `size` times; `allow_inf` admits +inf."""
    return checked(name, numbers(name, values), size, minimum, allow_inf)


def checked(
    name: str,
    array: Floats,
    size: int | None = None,
    minimum: float | None = None,
    allow_inf: bool = False,
) -> Floats:
    """`vector` for an array that `numbers` made."""
    if array.ndim == 0:
        array = np.full(1 if size is None else size, array)
    if size is not None and len(array) != size:
        raise ValueError(
            f"{name} has {len(array)} values where {size} are needed: "
            f"index {min(len(array), size)} is {'missing' if len(array) < size else 'extra'}"
        )
    lowest = -LARGEST if minimum is None else minimum
    if len(array) and not (array.min() >= lowest and array.max() <= LARGEST):
        sane = (np.abs(array) <= LARGEST) | (allow_inf & (array == np.inf))
        refuse(name, array, ~sane, "must be a finite number")
        refuse(name, array, array < lowest, f"must be at least {lowest:g}")
    return array


def refuse(name: str, array: Floats, wrong: Bools, rule: str) -> None:
    """Raise for the first value that is `wrong`."""
    if wrong.any():
        index = int(wrong.argmax())
        raise ValueError(f"{name}[{index}] is {array[index]:g}, but {rule}")


def positive(name: str, value: float) -> float:
    """One finite number above zero."""
    number = numbers(name, value)
    if number.ndim or not 1 / LARGEST <= number <= LARGEST:
        raise ValueError(f"{name} must be one finite number above zero, not {value!r}")
    return float(number)
