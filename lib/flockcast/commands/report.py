"""Write the page about a run."""

from os import PathLike

from flockcast.job.checks import check_destination
from flockcast.job.record import Record
from flockcast.report.markup import Html
from flockcast.report.page import render
from flockcast.storage.location import destination
from flockcast.storage.store import Store


def report(store: Store, record: Record, to: str | PathLike[str] | None) -> Html:
    if to is not None:
        check_destination(store, to)
    page = render(store, record)
    if to is not None:
        with destination(to) as file:
            file.write(page.encode())
    return page
