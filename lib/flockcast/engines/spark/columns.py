"""Users' column names may hold dots, spaces and quotes."""

from pyspark.sql import Column
from pyspark.sql import functions as F


def quoted_name(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def column(name: str) -> Column:
    return F.col(quoted_name(name))
