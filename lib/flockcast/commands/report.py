"""Write the page about a run."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

from flockcast.job.checks import check_destination
from flockcast.job.record import Record, find_record
from flockcast.report.markup import Html
from flockcast.report.page import render
from flockcast.storage.location import destination
from flockcast.storage.store import Store


def report(
    store: Store,
    record: Record,
    to: str | PathLike[str] | None,
    series: Sequence[Any] = (),
    against: str | None = None,
) -> Html:
    place = None if to is None else check_destination(store, to)
    page = render(store, record, series, None if against is None else find_record(store, against))
    if place:
        with destination(place) as file:
            file.write(page.encode())
    return page
