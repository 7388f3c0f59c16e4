"""List the files of an input, and say which are passed over."""

from collections.abc import Iterable

from pyarrow import fs

from flockcast.errors import InputError
from flockcast.files.readers import TEXT_ENDINGS, ending
from flockcast.storage.delta_log import is_table
from flockcast.storage.location import Location


def input_files(place: Location) -> tuple[dict[Location, fs.FileInfo], list[str]]:
    """Return the files that hold data, at any depth, and remarks."""
    if not place.is_folder():
        found, hidden = {place: place.info}, []
    else:
        every = place.all_files()
        _refuse_part_of_a_table(place, every)
        found = {file: info for file, info in every.items() if not place.hides(file)}
        endings = (*TEXT_ENDINGS, ".parquet")
        hidden = [file for file in every if file not in found and ending(file.name) in endings]
    found = {file: info for file, info in found.items() if info.size}
    if not found:
        raise InputError(f"{place} is empty. Check the path, or the export that made it.")
    remarks = [
        f"skipped {len(hidden):,} hidden files, whose paths have a leading _, . or ~, such as "
        f"{file.path[len(place.path) + 1 :]!r}"
        for file in hidden[:1]
    ]
    return found, remarks


def _refuse_part_of_a_table(place: Location, files: Iterable[Location]) -> None:
    """A Delta table's folders also hold the files of rows that were deleted."""
    tables = [file.parent.parent for file in files if file.parent.name == "_delta_log"]
    above = place
    while "=" in above.name:
        above = above.parent
        tables += [above] * is_table(above)
    for table in tables[:1]:
        raise InputError(
            f"{place} has files of the Delta table {table}, which cannot be read as plain files. "
            "Pass that table as --input, or a folder without it."
        )
