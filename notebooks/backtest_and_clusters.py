# Databricks notebook source
# MAGIC %md
# MAGIC # Backtest, and explore the clusters
# MAGIC Forecast from earlier cutoffs, rank the members against seasonal naive, and see in which
# MAGIC kinds of series the error lies.

# COMMAND ----------

from pyspark.sql import functions as F

from flockcast import Forecaster

dbutils.widgets.text("input", "main.sales.monthly", "Table or path")
dbutils.widgets.text("output", "main.forecasting", "Schema or folder for the results")
dbutils.widgets.text("id_col", "unique_id", "Id columns")
dbutils.widgets.text("time_col", "ds", "Time column")
dbutils.widgets.text("target_col", "y", "Target column")
dbutils.widgets.text("horizon", "12", "Periods to forecast")
dbutils.widgets.text("windows", "3", "Cutoffs")
dbutils.widgets.dropdown("preset", "fast", ["fast", "default", "accurate"], "Preset")

# COMMAND ----------

ids = [name.strip() for name in dbutils.widgets.get("id_col").split(",")]
forecaster = Forecaster(
    id_col=ids,
    **{
        name: dbutils.widgets.get(name)
        for name in ("time_col", "target_col", "horizon", "windows", "preset")
    },
)
run = forecaster.backtest(dbutils.widgets.get("input"), dbutils.widgets.get("output"))
print(run.summary())

# COMMAND ----------

# MAGIC %md Each cluster's size, its mean features, and the ensemble's error in it.

# COMMAND ----------

errors = run.metrics.where("member = 'ensemble'").join(run.series, ids, "inner")
display(
    errors.select("smape", "features", F.explode("clusters").alias("partition", "cluster"))
    .groupBy("partition", "cluster")
    .agg(
        F.count("*").alias("forecasts"),
        F.avg("smape").alias("smape"),
        *(F.avg(f"features.{one}").alias(one) for one in ("trend", "seasonal_strength", "entropy")),
    )
    .orderBy("partition", "cluster")
)

# COMMAND ----------

# MAGIC %md The report has a map of the clusters, and the critical-difference diagram.

# COMMAND ----------

displayHTML(run.report())
