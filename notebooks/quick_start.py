# Databricks notebook source
# MAGIC %md
# MAGIC # Quick start
# MAGIC Forecast a table of series, and look at the result. Install the wheel on the cluster first:
# MAGIC see docs/deployment.md. Several id columns are separated by commas.

# COMMAND ----------

from flockcast import Forecaster

dbutils.widgets.text("input", "main.sales.monthly", "Table or path")
dbutils.widgets.text("output", "main.forecasting", "Schema or folder for the results")
dbutils.widgets.text("id_col", "unique_id", "Id columns")
dbutils.widgets.text("time_col", "ds", "Time column")
dbutils.widgets.text("target_col", "y", "Target column")
dbutils.widgets.text("horizon", "12", "Periods to forecast")
dbutils.widgets.dropdown("preset", "fast", ["fast", "default", "accurate"], "Preset")

# COMMAND ----------

forecaster = Forecaster(
    horizon=int(dbutils.widgets.get("horizon")),
    id_col=[name.strip() for name in dbutils.widgets.get("id_col").split(",")],
    time_col=dbutils.widgets.get("time_col"),
    target_col=dbutils.widgets.get("target_col"),
    preset=dbutils.widgets.get("preset"),
)
run = forecaster.forecast(dbutils.widgets.get("input"), dbutils.widgets.get("output"))
print(run.summary())

# COMMAND ----------

display(run.forecasts)

# COMMAND ----------

# MAGIC %md Two typical series and the two worst. `run.plot("an id")` draws others.

# COMMAND ----------

displayHTML(run.plot())

# COMMAND ----------

# MAGIC %md The series that were repaired, fell back or were skipped.

# COMMAND ----------

display(run.series.where("notes != ''").drop("features", "history"))
