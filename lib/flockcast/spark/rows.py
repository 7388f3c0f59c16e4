"""The input under internal column names, and one pass over it that says what it holds."""

from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import AtomicType, BooleanType, NumericType, StringType, StructType

from flockcast.core import limits
from flockcast.errors import InputError
from flockcast.files.options import InputOptions
from flockcast.preparation.covariates import Covariates, choose_covariates
from flockcast.preparation.profile import InputProfile
from flockcast.spark.columns import column
from flockcast.spark.key_columns import KeyColumns
from flockcast.spark.stamps import to_stamps

_MOST_STAMPS = 2_000_000


def internal_rows(frame: DataFrame, options: InputOptions, key_columns: KeyColumns) -> DataFrame:
    """Return `id_i`, `time`, `value`, `known_i`, `static_i`, `group` and, if needed, `order`."""
    types = {field.name: field.dataType for field in frame.schema}
    columns = {
        f"id_{at}": column(one.name).try_cast(one.dataType)
        for at, one in enumerate(key_columns.ids)
    }
    columns["time"] = to_stamps(column(options.time_col), types[options.time_col])
    numbers = {"value": options.target_col} if options.target_col else {}
    for role, name in (
        numbers | {f"known_{at}": n for at, n in enumerate(options.known_col)}
    ).items():
        if not isinstance(types[name], NumericType | BooleanType | StringType):
            raise InputError(
                f"Column {name!r} holds {types[name].simpleString()}, not numbers. Check the "
                "column options."
            )
        columns[role] = column(name).cast(
            "string" if isinstance(types[name], StringType) else "double"
        )
    described = options.descriptive_roles
    columns |= {role: column(name).cast("string") for role, name in described.items()}
    if options.needs_row_order:
        columns["order"] = F.monotonically_increasing_id()
    return frame.select([value.alias(role) for role, value in columns.items()])


def profile_input(rows: DataFrame, options: InputOptions) -> InputProfile:
    ids = [F.col(name).isNull() for name in rows.columns if name.startswith("id_")]
    # A hash skips nulls, so a value could move between columns unseen without their flags.
    content = [*map(F.col, rows.columns), *(F.col(name).isNull() for name in rows.columns)]
    value = F.col("value") if options.target_col else F.lit(None).cast("double")
    finite = F.when(F.abs(value) < float("inf"), value)
    by_time = rows.groupBy("time").agg(
        F.count(finite).alias("values"),
        F.sum(finite).alias("total"),
        F.count("*").alias("rows"),
        F.count_if(reduce(lambda left, right: left & right, ids)).alias("nameless"),
        F.sum(F.hash(*content).cast("long")).alias("checksum"),
    )
    found = by_time.limit(_MOST_STAMPS + 1).toArrow()
    if len(found) > _MOST_STAMPS:
        distinct, first, last = by_time.agg(F.count("*"), F.min("time"), F.max("time")).collect()[0]
        kept = (F.hash("time") % (distinct // _MOST_STAMPS + 1) == 0) | F.col("time").isin(
            first, last
        )
        thinned = F.when(kept | F.col("time").isNull(), F.col("time")).otherwise(last).alias("time")
        sums = [F.sum(name).alias(name) for name in by_time.columns[1:]]
        found = by_time.groupBy(thinned).agg(*sums).toArrow()
    return InputProfile.of(found, options)


def profile_covariates(frame: DataFrame, options: InputOptions) -> Covariates:
    def most_frequent(name: str, limit: int) -> list[str]:
        values = frame.select(column(name).cast("string").alias("value")).dropna()
        ranked = values.groupBy("value").count().orderBy(F.desc("count"), "value")
        return [row["value"] for row in ranked.limit(limit).collect()]

    if (
        options.group_col
        and len(most_frequent(options.group_col, limits.MAX_GROUPS + 1)) > limits.MAX_GROUPS
    ):
        raise InputError(
            f"Column {options.group_col!r} has more than {limits.MAX_GROUPS} groups, and each gets "
            "models of its own. Use a coarser --group-col, or pass this one as --static-col."
        )
    fields = [
        field for field in frame.schema if field.name in (*options.known_col, *options.static_col)
    ]
    for field in fields:
        if not isinstance(field.dataType, AtomicType):
            raise InputError(f"Column {field.name!r} is nested. A covariate holds numbers or text.")
    return choose_covariates(to_arrow_schema(StructType(fields)), options, most_frequent)
