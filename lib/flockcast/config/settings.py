"""Everything that can be set for a run."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt, model_validator

from flockcast.calendars.calendar import Calendar, check_stretch, periods_between
from flockcast.calendars.frequencies import Frequency
from flockcast.calendars.holidays import HOLIDAY_COLUMNS
from flockcast.calendars.sums import CalendarSums
from flockcast.core import limits
from flockcast.core.spec import as_list
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.forecast import Outputs
from flockcast.input.covariates import Covariates
from flockcast.input.options import InputOptions
from flockcast.input.packing import Packer
from flockcast.input.partial_periods import partial_periods
from flockcast.input.profile import InputProfile
from flockcast.task import Task


def _ascending(values: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(sorted(set(values)))


def _percent(level: float) -> float:
    if not 1 <= level <= 99.9:
        raise ValueError(f"{level:g} is not a percentage from 1 to 99.9. Use one such as 80")
    return level


def _share(quantile: float) -> float:
    if not 0.001 <= quantile <= 0.999:
        raise ValueError(f"{quantile:g} is not a share from 0.001 to 0.999. Use one such as 0.97")
    return quantile


def _calendar_period(text: str) -> str:
    Frequency.parse(text).plain_grid()
    return text


Quantile = Annotated[float, AfterValidator(_share)]
Season = Annotated[float, Field(ge=1, le=limits.MAX_SERIES_LENGTH)]
Level = Annotated[float, AfterValidator(_percent)]


class Settings(InputOptions, Ensemble):
    horizon: int = Field(ge=1, le=limits.MAX_HORIZON)
    season: Annotated[tuple[Season, ...], BeforeValidator(as_list), AfterValidator(_ascending)] = ()
    level: Annotated[tuple[Level, ...], BeforeValidator(as_list), AfterValidator(_ascending)] = (
        80,
        95,
    )
    quantile: Annotated[
        tuple[Quantile, ...], BeforeValidator(as_list), AfterValidator(_ascending)
    ] = ()
    lead_time: Annotated[
        tuple[PositiveInt, ...], BeforeValidator(as_list), AfterValidator(_ascending)
    ] = ()
    ignore: Annotated[
        tuple[Annotated[str, AfterValidator(check_stretch)], ...], BeforeValidator(as_list)
    ] = ()
    sum_by: Annotated[
        tuple[Annotated[str, AfterValidator(_calendar_period)], ...],
        BeforeValidator(as_list),
        AfterValidator(lambda texts: tuple(dict.fromkeys(texts))),
    ] = ()
    scenario: Annotated[str, BeforeValidator(str), Field(min_length=1)] | None = None
    explain: bool = False
    successors: Annotated[str, BeforeValidator(str)] | None = None
    """Where the table is that links new items to those they replace."""
    floor: float | None = None
    cap: float | None = None
    aim: Literal["median", "mean"] = "median"
    reconcile: Literal["auto", "bottom-up", "wls"] = "auto"
    seed: int = Field(0, ge=0, lt=2**63)
    preset: str = "default"
    windows: int = Field(3, ge=1, le=100)
    window_step: PositiveInt | None = None
    """Periods between a backtest's cutoffs. By default the horizon."""
    cutoff: Annotated[
        tuple[Annotated[str, BeforeValidator(str)], ...], BeforeValidator(as_list)
    ] = ()
    """The last period that each window sees, in place of `windows`."""
    refit: int = Field(1, ge=0)
    """Train again every so many windows, or with 0 only for the first."""
    tuned_from: str | None = None
    """A run whose tuned options are used instead of a new search."""
    max_fallback: float | None = Field(None, ge=0, le=100)
    """The percentage of series that may fall back or be skipped before the run fails."""
    mlflow: Annotated[str, Field(min_length=1)] | None = None
    """The experiment to log to."""
    engine: Literal["auto", "spark", "local"] = "auto"
    spark: dict[str, Annotated[str, BeforeValidator(str)]] = {}
    """Settings for the embedded Spark, without the leading `spark.`."""

    @model_validator(mode="before")
    @classmethod
    def _aim_at_what_adds_up(cls, values: Any) -> Any:
        return (
            {"aim": "mean"} | values
            if isinstance(values, dict) and values.get("aggregate")
            else values
        )

    @model_validator(mode="after")
    def _check_limits(self) -> "Settings":
        if self.floor is not None and self.cap is not None and self.floor > self.cap:
            raise ValueError(f"--floor {self.floor:g} is above --cap {self.cap:g}. Swap them")
        return self

    @property
    def outputs(self) -> Outputs:
        return Outputs(
            tuple(self.level),
            tuple(self.quantile),
            tuple(self.lead_time),
            self.floor,
            self.cap,
            self.explain,
        )

    def outputs_on(self, calendar: Calendar) -> Outputs:
        """Return `outputs` with the calendar's sums."""
        if not self.sum_by:
            return self.outputs
        sums = CalendarSums(calendar, self.horizon, tuple(self.sum_by))
        sums.check()
        return replace(self.outputs, calendar_sums=sums)

    @property
    def input_options(self) -> InputOptions:
        return InputOptions(**{name: getattr(self, name) for name in InputOptions.model_fields})

    @property
    def ensemble(self) -> Ensemble:
        return Ensemble(**{name: getattr(self, name) for name in Ensemble.model_fields})

    def stored(self) -> dict[str, Any]:
        """Return plain data for the `runs` table, without where it ran: that may hold credentials."""
        return self.model_dump(mode="json", exclude={"spark", "engine"})

    def task(
        self, calendar: Calendar, covariates: Covariates, stated: tuple[float, ...] = ()
    ) -> Task:
        """The seasons are the user's, or else those `stated` by the file, or else the calendar's."""
        seasons = tuple(one for one in self.season or stated or calendar.seasons if one >= 1.5)
        above = len(self.aggregate)
        static = covariates.static_levels + (above + 1,) * (above > 0)
        known = [
            (one.name, level)
            for one in covariates.known
            for level in (one.levels if one.levels is not None else [""])
        ]
        known += [("", "")] * HOLIDAY_COLUMNS * bool(self.holidays)
        countries, column = covariates.countries(self)
        return Task(
            self.horizon,
            seasons,
            self.aim,
            self.seed,
            calendar,
            static,
            above,
            known_names=tuple(name for name, _ in known),
            known_categories=tuple(level for _, level in known),
            countries=countries,
            country_column=column,
            ignored=tuple(periods_between(one, calendar) for one in self.ignore),
            has_stock=bool(self.in_stock_col),
        )

    def packer(
        self, calendar: Calendar, covariates: Covariates, profile: InputProfile, future: bool
    ) -> Packer:
        last = int(calendar.periods(profile.stamps[-1:])[0])
        merged = self.duplicates != "error"
        partial = partial_periods(calendar, profile.stamps, profile.totals) if merged else ()
        return Packer(
            calendar, self.horizon, last, partial, covariates, self.input_options, self.seed, future
        )
