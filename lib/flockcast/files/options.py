"""The options that say how input is read."""

import codecs
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from flockcast.calendars.frequencies import Frequency
from flockcast.calendars.holidays import holiday_days
from flockcast.core.spec import Spec, as_list


def _frequency(text: str) -> str:
    Frequency.parse(text)
    return text


def _country(code: str) -> str:
    holiday_days(code, range(2000, 2001))
    return code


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


Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]


class InputOptions(Spec):
    id_col: Names = Field(("unique_id",), min_length=1)
    time_col: str = "ds"
    target_col: str = "y"
    known_col: Names = ()
    static_col: Names = ()
    group_col: str | None = None
    aggregate: Names = ()
    layout: Literal["long", "time-columns", "series-columns"] = "long"
    freq: Annotated[str, BeforeValidator(str), AfterValidator(_frequency)] | None = None
    duplicates: Literal["error", "sum", "mean", "last"] = "error"
    fill: Literal["missing", "zero"] = "missing"
    partial_period: Literal["repair", "keep"] = "repair"
    origin: Literal["series", "panel"] = "series"
    holidays: Annotated[str, AfterValidator(_country)] | None = None
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    sheet: str | None = None

    @model_validator(mode="after")
    def _check_roles(self) -> "InputOptions":
        names = [*self.id_col, self.time_col, self.target_col, *self.known_col]
        clashes = set(self.static_col) & {self.time_col, self.target_col, *self.known_col}
        for name in names:
            if name in clashes or [other.casefold() for other in names].count(name.casefold()) > 1:
                raise ValueError(f"the column {name!r} is given twice. Give each column one role")
        for text, level in zip(self.aggregate, self.levels, strict=True):
            if not all(level) or set(level) & {self.time_col, self.target_col, *self.known_col}:
                raise ValueError(
                    f"--aggregate {text!r} must be total, or columns that are constant per series, "
                    "joined by commas"
                )
            if [set(other) for other in self.levels].count(set(level)) > 1:
                raise ValueError(f"--aggregate {text!r} is given twice. Name each level once")
        if self.layout == "time-columns" and self.known_col:
            raise ValueError("--layout time-columns has no place for --known-col. Use a long table")
        if self.layout == "series-columns" and (self.id_col[1:] or self.descriptive):
            raise ValueError(
                "--layout series-columns names each series by its header. Give at most one "
                "--id-col, and no other column"
            )
        return self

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
        names = (*self.static_col, *filter(None, [self.group_col]), *self.level_columns)
        return tuple(name for name in dict.fromkeys(names) if name not in self.id_col)

    @property
    def descriptive_roles(self) -> dict[str, str]:
        """The static and group columns, by the names that they have until series are packed."""
        roles = {f"static_{at}": name for at, name in enumerate(self.static_col)}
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
            roles[self.time_col] = "--time-col"
        if self.layout == "long" and self.target_col:
            roles[self.target_col] = "--target-col"
        roles |= dict.fromkeys(self.known_col, "--known-col")
        options = {self.group_col: "--group-col"} | dict.fromkeys(self.static_col, "--static-col")
        return roles | {name: options.get(name, "--aggregate") for name in self.descriptive}

    def for_future(self) -> "InputOptions":
        """The options for the table of future covariates, which is long and has no target."""
        changes = {"layout": "long", "target_col": "", "static_col": (), "group_col": None}
        return self.model_copy(update=changes | {"sheet": None, "aggregate": ()})
