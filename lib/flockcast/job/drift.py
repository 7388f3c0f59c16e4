"""Compare a table's covariates with those that the models learn, or have learned, from."""

import pyarrow as pa

from flockcast.errors import InputError
from flockcast.files.formats.evidence import quoted
from flockcast.preparation.covariates import Covariate, Covariates
from flockcast.stages.rows import LongRows

_MOST_VALUES = 1000  # Only so many of a column's commonest values are brought to the driver.
_MOST_NAMED = 5  # A remark stays one readable line.
# If the training kept only the commonest categories, unseen ones are expected until they are the majority.
_EXPECTED_UNSEEN_SHARE = 0.5


def drift_remarks(rows: LongRows, covariates: Covariates, table: str) -> list[str]:
    """Name the values that are respelled or unseen. Refuse a column that has changed its kind."""
    remarks = []
    for column in (*covariates.known, *covariates.static):
        if column.name not in rows.schema.names:
            continue
        label = f"column {column.name!r} of {table}"
        if column.levels is not None:
            counts = rows.most_frequent(column.name, _MOST_VALUES)
            remarks += _category_remarks(counts, column, label, covariates.is_cut_short(column))
        elif rows.schema.field(column.name).type == pa.string():
            remarks += _number_remarks(rows.most_frequent(column.name, _MOST_VALUES), column, label)
    for name in rows.options.past_col:
        if rows.schema.field(name).type == pa.string():
            raise InputError(
                f"Column {name!r} holds text, but a --past-col holds numbers. Convert it."
            )
    return remarks


def _number_remarks(counts: dict[str, int], column: Covariate, label: str) -> list[str]:
    """Remark on text in a column of numbers, or refuse text that is no number."""
    for text in counts:
        try:
            column.codes(pa.array([text]))
        except pa.ArrowInvalid:
            raise InputError(
                f"The {label} holds text, such as {quoted(text)}, where the models learn from numbers. "
                "Write it as in their history, or train with `flockcast forecast` on tables that agree."
            ) from None
    return [
        f"{label} holds text such as {quoted(text)}, read as a number" for text in list(counts)[:1]
    ]


def _category_remarks(
    counts: dict[str, int], column: Covariate, label: str, is_cut_short: bool
) -> list[str]:
    """Remark on respelled and unseen categories. `counts` has the rows of each of the column's values."""
    levels, codes = column.levels or (), {text: column.place_of(text) for text in counts}
    respelled = [
        f"{quoted(text)} as {quoted(levels[code])}"
        for text, code in codes.items()
        if code is not None and levels[code] != text
    ]
    remarks = [f"in {label}, read {', '.join(respelled[:_MOST_NAMED])}"] if respelled else []
    unseen = [text for text, code in codes.items() if code is None and text]
    share = sum(counts[text] for text in unseen) / max(sum(counts.values()), 1)
    if unseen and (share > _EXPECTED_UNSEEN_SHARE or not is_cut_short):
        remarks.append(
            f"{share:.1%} of the values in {label} were never seen in training, and have no effect: "
            f"{', '.join(map(quoted, unseen[:_MOST_NAMED]))}{' and more' * (len(unseen) > _MOST_NAMED)}"
        )
    return remarks
