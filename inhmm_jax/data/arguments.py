"""Checks of the plain arguments that users pass."""

import numbers


def whole_number(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number, {minimum} or more, but it is {value!r}.")
    return int(value)
