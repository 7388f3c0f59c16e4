"""The options that say how input is read."""

import codecs
import re
from typing import Annotated, Any, Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from flockcast.calendars.frequencies import Frequency
from flockcast.calendars.holidays import holiday_days, is_country
from flockcast.core.spec import Spec, as_list


def _frequency(text: str) -> str:
    Frequency.parse(text)
    return text


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone. Use one such as Europe/Berlin") from None
    return name


def _encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding. Use one such as utf-8 or cp1250") from None


_CODE = re.compile(r"[A-Z]{2}(-\w+)?")
Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]


class Ways(NamedTuple):
    """How a run's input is written. That settles what another table of the run leaves open."""

    decimal: str | None = None
    date_order: str | None = None
    has_dates: bool = False


_HOUR = re.compile(r"(?i)hours?|hr|he|hour.ending|time|stunde|uhrzeit|zeit|heure|hora|ora|uur")


class InputOptions(Spec):
    id_col: Names = Field(("unique_id",), min_length=1)
    time_col: str | Annotated[tuple[str, ...], Field(min_length=2)] = "ds"
    hour_col: Annotated[str, Field(min_length=1)] | None = None
    target_col: str = "y"
    known_col: Names = ()
    past_col: Names = ()
    static_col: Names = ()
    group_col: str | None = None
    in_stock_col: Annotated[str, Field(min_length=1)] | None = None
    value_col: Annotated[str, Field(min_length=1)] | None = None
    aggregate: Names = ()
    layout: Literal["long", "time-columns", "series-columns"] = "long"
    freq: Annotated[str, BeforeValidator(str), AfterValidator(_frequency)] | None = None
    duplicates: Literal["error", "sum", "mean", "last"] = "error"
    fill: Literal["missing", "zero"] = "missing"
    partial_period: Literal["repair", "keep"] = "repair"
    origin: Literal["series", "panel"] = "series"
    holidays: Annotated[str, Field(min_length=1)] | None = None
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    sheet: str | None = None

    _ways: Ways = PrivateAttr(Ways())

    @model_validator(mode="before")
    @classmethod
    def _split_time(cls, values: Any) -> Any:
        """Of several time columns, a last one of hours is the `hour_col`."""
        if not (
            isinstance(values, dict) and isinstance(parts := values.get("time_col"), list | tuple)
        ):
            return values
        if len(parts) > 1 and _HOUR.fullmatch(str(parts[-1])) and not values.get("hour_col"):
            values, parts = values | {"hour_col": parts[-1]}, parts[:-1]
        return values | {"time_col": parts[0] if len(parts) == 1 else parts}

    @property
    def time_parts(self) -> list[str]:
        return list(as_list(self.time_col))

    @property
    def time_name(self) -> str:
        """That of the one time column that the parts make."""
        return "_".join(self.time_parts)

    @property
    def ways(self) -> Ways:
        return self._ways

    def written_as(self, ways: Ways) -> Self:
        options = self.model_copy()
        options._ways = ways
        return options

    @model_validator(mode="after")
    def _check_roles(self) -> "InputOptions":
        changing = (*self.time_parts, self.target_col, *self.known_col, *self.past_col)
        changing += tuple(filter(None, [self.in_stock_col, self.hour_col]))
        names, clashes = [*self.id_col, *changing], set(self.static_columns) & set(changing)
        for name in names:
            if name in clashes or [other.casefold() for other in names].count(name.casefold()) > 1:
                raise ValueError(f"the column {name!r} is given twice. Give each column one role")
        if self.value_col in (
            *self.id_col,
            self.time_name,
            self.target_col,
            self.hour_col or "",
            *self.level_columns,
        ):
            raise ValueError(
                f"the column {self.value_col!r} is given twice. Give each column one role"
            )
        for text, level in zip(self.aggregate, self.levels, strict=True):
            if not all(level) or set(level) & set(changing):
                raise ValueError(
                    f"--aggregate {text!r} must be total, or columns that are constant per series, "
                    "joined by commas"
                )
            if [set(other) for other in self.levels].count(set(level)) > 1:
                raise ValueError(f"--aggregate {text!r} is given twice. Name each level once")
        beside = dict.fromkeys(self.known_col, "--known-col") | self.history_columns
        beside |= {self.hour_col: "--hour-col"} if self.hour_col else {}
        beside |= dict.fromkeys(self.time_parts[1:], "a second --time-col")
        for option in beside.values() if self.layout == "time-columns" else ():
            raise ValueError(f"--layout time-columns has no place for {option}. Use a long table")
        country = self.country_col
        if (
            country
            and country not in (*self.static_col, *self.id_col)
            and (self.layout == "series-columns" or _CODE.fullmatch(country))
        ):
            holiday_days(country, range(0))  # It was meant as a country, and is none.
        if self.layout == "series-columns" and (self.id_col[1:] or self.descriptive):
            raise ValueError(
                "--layout series-columns names each series by its header. Give at most one "
                "--id-col, and no other column"
            )
        return self

    @property
    def history_columns(self) -> dict[str, str]:
        """The columns beside the target that only the history has, each with its option."""
        stock = {self.in_stock_col: "--in-stock-col"} if self.in_stock_col else {}
        return dict.fromkeys(self.past_col, "--past-col") | stock

    @property
    def country_col(self) -> str | None:
        """`holidays` names a column if it is no country's code, or if another option names that column."""
        if self.holidays and (
            self.holidays in (*self.static_col, *self.id_col) or not is_country(self.holidays)
        ):
            return self.holidays
        return None

    @property
    def static_columns(self) -> tuple[str, ...]:
        """A series' country is a static covariate too."""
        country = self.country_col
        return (
            (*self.static_col, country)
            if country and country not in self.static_col
            else self.static_col
        )

    @property
    def levels(self) -> list[tuple[str, ...]]:
        """The columns of each level of `aggregate`, spelled as other options spell them."""
        spelled = {name.casefold(): name for name in (*self.static_col, *self.id_col)}
        parts = [
            [] if text == "total" else map(str.strip, text.split(",")) for text in self.aggregate
        ]
        return [tuple(spelled.setdefault(one.casefold(), one) for one in level) for level in parts]

    @property
    def level_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for level in self.levels for name in level))

    @property
    def needs_row_order(self) -> bool:
        return self.duplicates == "last" or bool(self.timezone and self.duplicates == "error")

    @property
    def descriptive(self) -> tuple[str, ...]:
        """The columns beside the ids that describe a whole series."""
        names = (*self.static_columns, *filter(None, [self.group_col]), *self.level_columns)
        return tuple(name for name in dict.fromkeys(names) if name not in self.id_col)

    @property
    def descriptive_roles(self) -> dict[str, str]:
        """The static and group columns, by the names that they have until series are packed."""
        roles = {f"static_{at}": name for at, name in enumerate(self.static_columns)}
        roles |= {
            f"level_{at}": name
            for at, name in enumerate(self.level_columns)
            if name not in self.id_col
        }
        return roles | ({"group": self.group_col} if self.group_col else {})

    @property
    def required(self) -> dict[str, str]:
        """The headers that the input must have, each with the option that names it."""
        roles = dict.fromkeys(self.id_col, "--id-col") if self.layout != "series-columns" else {}
        if self.layout != "time-columns":
            roles |= dict.fromkeys(self.time_parts, "--time-col")
        if self.hour_col:
            roles[self.hour_col] = "--hour-col"
        if self.layout == "long" and self.target_col:
            roles[self.target_col] = "--target-col"
        roles |= dict.fromkeys(self.known_col, "--known-col")
        if not self.target_col:
            return roles
        roles |= self.history_columns
        if self.value_col:
            roles.setdefault(self.value_col, "--value-col")
        options = {self.country_col: "--holidays", self.group_col: "--group-col"} | dict.fromkeys(
            self.static_col, "--static-col"
        )
        return roles | {name: options.get(name, "--aggregate") for name in self.descriptive}

    @property
    def optional(self) -> tuple[str, ...]:
        """The future table may say what its new series are like."""
        return () if self.target_col else self.descriptive

    def for_future(self) -> "InputOptions":
        """The options for the table of future covariates, which is long and has no target."""
        without = {
            "target_col": "",
            "past_col": (),
            "in_stock_col": None,
            "value_col": None,
            "sheet": None,
        }
        return self.model_copy(update={"layout": "long", **without})
