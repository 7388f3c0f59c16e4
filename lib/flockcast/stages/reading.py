"""Read text on either engine: settle each column's format from all its values, and parse it in parallel."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import pyarrow as pa

from flockcast.core.frame import PICKLES, Frame, pickled, unpickled
from flockcast.engines.interface import Engine
from flockcast.errors import InputError
from flockcast.input.columns import PLACES, Reading
from flockcast.input.formats.evidence import Evidence, merged
from flockcast.input.formats.inference import infer_formats
from flockcast.input.options import InputOptions
from flockcast.input.text_files import HEAD_BYTES, Survey, TextPlan, TextReader, reading_of
from flockcast.input.to_long import parsed, refuse_empty, text_columns, text_evidence
from flockcast.storage.location import Location
from flockcast.storage.parquet_files import common_types
from flockcast.storage.sources import naming

Seen = dict[str, list[Evidence]]


def all_seen(parts: Iterable[Seen]) -> Seen:
    found: Seen = {}
    for part in parts:
        found |= {name: merged([*found.get(name, ()), *seen]) for name, seen in part.items()}
    return found


_MOST_COUNTED = 2000
Counted = dict[str, Counter[str] | None]
"""By column, how often it has each value. None stands for too many values."""


def look_at_text(long: Frame, options: InputOptions) -> tuple[Seen, Counted]:
    names = text_columns(long.schema, options)
    if not names:
        return {}, {}
    texts, plain = long.select(*names), [f"c{at}" for at in range(len(names))]
    # Categories repeat a few combinations, which are cheaper to count than to look at.
    is_counted = {options.time_name, options.hour_col, options.target_col}.isdisjoint(names)
    if is_counted:
        texts = texts.rename(*plain).aggregate(plain, rows=("count", plain[0]))

    def look(piece: pa.Table) -> tuple[Seen, Counted]:
        counts, counted = piece["rows"].combine_chunks() if is_counted else None, Counted()
        for name, column in zip(names, plain, strict=True) if is_counted else ():
            sums = piece.group_by(column).aggregate([("rows", "sum")]).drop_null()
            counted[name] = Counter(
                dict(zip(sums[column].to_pylist(), sums["rows_sum"].to_pylist(), strict=True))
            )
        return text_evidence(
            piece.select(range(len(names))).rename_columns(names), options, counts
        ), counted

    def join(left: tuple[Seen, Counted], right: tuple[Seen, Counted]) -> tuple[Seen, Counted]:
        counted = dict.fromkeys(left[1])
        for name, counts in left[1].items():
            if (
                counts is not None
                and (more := right[1][name]) is not None
                and len(counts | more) <= _MOST_COUNTED
            ):
                counted[name] = counts + more
        return all_seen([left[0], right[0]]), counted

    seen, counted = texts.summarise(look, join) or ({}, {})
    refuse_empty(len(seen))
    return seen, counted


def with_parsed_text(
    long: Frame, seen: Seen, options: InputOptions, delimiter: str | None, width: int
) -> tuple[Frame, dict[str, str | None]]:
    """Also return a remark, or None, for each column that was parsed."""
    formats = infer_formats(seen, options, delimiter, width)
    if not formats:
        return long, {}
    parse = partial(parsed, formats, options)
    schema = parse(long.schema.empty_table()).schema
    return long.map(parse, schema), {name: one.remark for name, one in formats.items()}


# A sheet has at most a million rows, so a larger file is no pivot table.
_PIVOT_BYTES = 100_000_000
_Part = tuple[int, int]


@dataclass(frozen=True)
class _Inspection:
    file: int
    reader: TextReader
    seen: Seen
    refusal: str | None


def read_text_files(
    engine: Engine, files: Sequence[Location], options: InputOptions
) -> tuple[Frame, Reading]:
    """Files may differ in dialect and column order, but share their dates' and numbers' format.

    Read large text files, and folders of them, on either engine. Three passes go over the bytes. A survey
    settles each file's encoding and margins. An inspection reads every row, and settles the formats. The last
    pass gives the typed rows.
    """
    surveys = _surveys(engine, files)
    readers = dict(enumerate(_readers(files, surveys, options)))
    found = _inspect(engine, files, readers)
    again = {}
    for at, parts in found.items():
        at_once = surveys[at].size <= _PIVOT_BYTES and any(
            one.reader.has_blank_labels for one in parts
        )
        # From its start, a file may have values that span lines, and a refusal can name its line.
        if at_once or (not readers[at].is_whole and any(one.refusal for one in parts)):
            again[at] = replace(readers[at], is_whole=True, at_once=at_once)
    readers, found = readers | again, found | _inspect(engine, files, again)
    readings = []
    for at, parts in sorted(found.items()):
        for refusal in filter(None, (one.refusal for one in parts)):
            raise InputError(f"{files[at].name}: {refusal}")
        own = {reading for one in parts for reading in one.reader.readings}
        readings.append(reading_of(readers[at].plan, own, sum(one.reader.skipped for one in parts)))
    seen = all_seen(one.seen for parts in found.values() for one in parts)
    refuse_empty(len(seen))
    reading = Reading.of_parts(readings)
    delimiters = {one.plan.dialect.delimiter for one in readers.values()}
    long, remarks = with_parsed_text(
        _long_rows(engine, files, readers),
        seen,
        options,
        delimiters.pop() if len(delimiters) == 1 else None,
        reading.width,
    )
    return long, reading.remarking(*reading.remarks, *remarks.values())


def _parts(pieces: Iterator[pa.Table]) -> Iterator[tuple[_Part, Iterator[bytes]]]:
    chunks = (row for piece in pieces for row in piece.to_pylist())
    for part, own in groupby(chunks, lambda row: (row["file"], row["part"])):
        yield part, (row["data"] for row in own)


def _surveys(engine: Engine, files: Sequence[Location]) -> list[Survey]:
    def survey(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
        for part, chunks in _parts(pieces):
            yield pickled((part, Survey.joined(map(Survey.of, chunks))))

    by_file = defaultdict(list)
    for (file, _), part in sorted(
        unpickled(engine.read_chunks(files, False).pipe(survey, PICKLES))
    ):
        by_file[file].append(part)
    return [Survey.joined(by_file[at]) for at in range(len(files))]


def _readers(
    files: Sequence[Location], surveys: list[Survey], options: InputOptions
) -> list[TextReader]:
    def reader(at: int) -> TextReader:
        with naming(files[at]):
            plan = TextPlan.of(files[at].read(HEAD_BYTES), surveys[at], options)
        if options.needs_row_order:
            return TextReader(plan, options, first_row=at * PLACES)
        return TextReader(plan, options, is_whole=plan.is_wide)

    with ThreadPoolExecutor(8) as threads:
        return list(threads.map(reader, range(len(files))))


def _chunks(
    engine: Engine, files: Sequence[Location], readers: dict[int, TextReader]
) -> Iterator[tuple[Frame, list[int]]]:
    """Yield the chunks of the files that are read in parts and of those read whole, with those files' numbers."""
    for whole in (False, True):
        if numbers := [at for at, one in readers.items() if one.is_whole == whole]:
            yield engine.read_chunks([files[at] for at in numbers], whole), numbers


def _inspect(
    engine: Engine, files: Sequence[Location], readers: dict[int, TextReader]
) -> dict[int, list[_Inspection]]:
    found = defaultdict(list)
    for chunks, numbers in _chunks(engine, files, readers):
        for one in unpickled(chunks.pipe(partial(_inspected, readers, numbers), PICKLES)):
            found[one.file].append(one)
    return found


def _inspected(
    readers: dict[int, TextReader], numbers: list[int], pieces: Iterator[pa.Table]
) -> Iterator[pa.Table]:
    for (place, _), chunks in _parts(pieces):
        reader, seen, refusal = replace(readers[numbers[place]], readings=set()), {}, None
        try:
            seen = all_seen(
                text_evidence(one, reader.options) for one in filter(len, reader.read(chunks))
            )
        except InputError as error:
            refusal = str(error)
        yield pickled(_Inspection(numbers[place], reader, seen, refusal))


def _long_rows(engine: Engine, files: Sequence[Location], readers: dict[int, TextReader]) -> Frame:
    by_header = {one.plan.dialect.header: one for one in readers.values()}
    schema = common_types([one.schema for one in by_header.values()])

    def rows(numbers: list[int], pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
        for (place, _), chunks in _parts(pieces):
            for table in replace(readers[numbers[place]], readings=set()).read(chunks):
                yield table.select(schema.names).cast(schema)

    first, *others = (
        chunks.pipe(partial(rows, numbers), schema)
        for chunks, numbers in _chunks(engine, files, readers)
    )
    return first.union(*others) if others else first
