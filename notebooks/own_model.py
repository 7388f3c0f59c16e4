# Databricks notebook source
# MAGIC %md
# MAGIC # Your own model against `default`
# MAGIC Backtest both on the same cutoffs, train yours, and hand it to a nightly job. docs/python.md has the details.

# COMMAND ----------

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

from flockcast import Forecaster
from flockcast.example_orders import order_lines

dbutils.widgets.text("trial", "main.trial", "Schema or folder for the trial")
dbutils.widgets.text("production", "main.forecasting", "Schema or folder for the nightly job")
trial, production = dbutils.widgets.get("trial"), dbutils.widgets.get("production")

sales = order_lines()  # Any pandas or Spark DataFrame will do.
columns = {
    "id_col": ["Region", "Product"],
    "time_col": "Order Date",
    "target_col": "Sales",
    "freq": "MS",
    "duplicates": "sum",
}

# COMMAND ----------


def last_year(values: np.ndarray, horizon: int, season_length: int) -> np.ndarray:
    return values[-season_length:][:horizon]


members = {"last_year": last_year, "trees": ExtraTreesRegressor(30, min_samples_leaf=5)}
mine = Forecaster(6, members=members, **columns)

# COMMAND ----------

# MAGIC %md With `refit=0` each trains once, and then predicts as it would at night.

# COMMAND ----------

windows = {"cutoff": ["2023-11", "2024-05"], "refit": 0}
own = mine.backtest(sales, trial, run_id="own", **windows)
default = Forecaster(6, **columns).backtest(sales, trial, run_id="default", **windows)
displayHTML(own.report(against=default))

# COMMAND ----------

# MAGIC %md The first `predict` copies the trained trees. A function is not stored, so the job passes it again.

# COMMAND ----------

trained = mine.forecast(sales, trial)
nightly = Forecaster(3, members={"last_year": last_year})
display(nightly.predict(sales, production, model_run=trained).forecasts)
