"""Users' column names may hold dots, spaces and quotes."""

from pyspark.sql import Column
from pyspark.sql import functions as F


def column(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")
