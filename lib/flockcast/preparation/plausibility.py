"""Checks of the packed series as a whole, before any model runs."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from flockcast.calendars.inference import infer_calendar
from flockcast.core.arrays import Array
from flockcast.core.batch import hash_keys
from flockcast.core.keys import show_key
from flockcast.errors import InputError
from flockcast.files.columns import plain_header
from flockcast.preparation.packing import Packer

MOST_TWINS = 500  # Groups of look-alike ids that get a note. They are collected on the driver.
_BLANKS = re.compile(r"\\(t|n|r|u0000)")  # Tabs, line ends and nulls, as JSON writes them.


def refuse_mostly_gaps(packer: Packer, stamps: Array, series: int, example: str) -> None:
    """Refuse a calendar that is too fine for the data.

    The caller has seen that most of the `series` lack half or more of their periods, `example` among them.
    """
    calendar, options = packer.calendar, packer.options
    periods = np.unique(calendar.periods(stamps))
    half_unused = 2 * len(periods) <= np.ptp(periods) + 2
    # A wide table's gaps may be empty cells before each launch, and --freq vouches for the calendar.
    unexplained = series > 1 and options.layout == "long" and not options.freq
    if not (half_unused or unexplained):
        return
    inferred = calendar.frequency
    with suppress(InputError):
        inferred = infer_calendar(stamps, calendar.clock).frequency
    if options.freq and inferred != calendar.frequency:
        raise InputError(
            f"With --freq {options.freq} the history is mostly gaps: the data is {inferred}. Leave out --freq."
        )
    raise InputError(
        f"Taken together the timestamps are {calendar.frequency}, but the history is mostly gaps: "
        f"{show_key(example)} lacks half or more of those periods. Pass --freq with the series' own "
        "frequency, or --fill zero if an "
        "absent period means no sales."
    )


def plain_keys(keys: Array) -> Array:
    """Return [n] hashes that are equal for ids that differ only in spaces, case or composed accents."""
    texts = (plain_header(_BLANKS.sub(" ", key.replace("\u200b", ""))) for key in keys)
    return hash_keys([text.replace(' "', '"').replace('" ', '"') for text in texts], 0)


def twin_notes(groups: Iterable[list[str]]) -> dict[str, str]:
    """Return a note for each key of each group of look-alikes."""
    notes: dict[str, str] = {}
    for keys in groups:
        first, second = map(show_key, sorted(keys)[:2])
        if unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", second):
            # The two would print alike, so their code points are spelled out.
            first, second = (
                name.encode("ascii", "backslashreplace").decode() for name in (first, second)
            )
        notes |= dict.fromkeys(keys, f"look-alike ids: {first} and {second} are separate series")
    return notes
