"""Read the links of `--successors`, or take those of a stored run."""

from typing import Any

from flockcast.config.settings import Settings
from flockcast.engines.interface import Engine
from flockcast.job.failures import about
from flockcast.job.side_tables import read_side_table
from flockcast.preparation.links import Link, Links, link_headers, read_links
from flockcast.storage.sources import Data


def links_of(data: Data | None, settings: Settings, engine: Engine, stored: list[Any]) -> Links:
    """Read the links from `data`, a DataFrame passed in Python, or else from the settings' table.

    Without either, the run inherits the links that were `stored` with its models.
    """
    data = settings.successors if data is None else data
    if data is None:
        links = [Link(place, tuple(old), tuple(new), share) for place, old, new, share in stored]
        return Links(links, is_inherited=True)
    with about("--successors"):
        table = read_side_table(data, engine, link_headers(settings.id_col))
        return Links(read_links(table, settings.id_col))
