# Databricks notebook source
# MAGIC %md
# MAGIC # From order lines to totals, stock, reasons, overrides and their value added
# MAGIC `orders` has a row per order line: `store`, `item`, `day` and `quantity`. `promotions` has a
# MAGIC row per `store`, `item` and `week` on promotion, past and planned. A week is its Monday.
# MAGIC
# MAGIC To show the whole loop, the forecast is made as of some weeks ago, and then scored on those weeks.

# COMMAND ----------

from datetime import timedelta

from pyspark.sql import functions as F

from flockcast import Forecaster

dbutils.widgets.text("orders", "main.sales.orders", "Table of order lines")
dbutils.widgets.text("promotions", "main.sales.promotions", "Table of promotions")
dbutils.widgets.text("output", "main.forecasting", "Schema or folder for the results")
dbutils.widgets.text("horizon", "8", "Weeks to forecast")

# COMMAND ----------

# MAGIC %md Give every item a row for every week, so that a promotion without a sale is seen too. The
# MAGIC orders should end with a whole week.

# COMMAND ----------

ids, horizon = ["store", "item"], int(dbutils.widgets.get("horizon"))
sold = (
    spark.table(dbutils.widgets.get("orders"))
    .groupBy(*ids, F.trunc("day", "week").alias("week"))
    .agg(F.sum("quantity").alias("quantity"))
)
promoted = spark.table(dbutils.widgets.get("promotions")).select(*ids, "week").distinct()
today = sold.agg(F.max("week")).first()[0]
last = today - timedelta(weeks=horizon)
weeks = F.sequence(F.min("week"), F.lit(today), F.expr("interval 7 days"))
rows = (
    sold.groupBy(ids)
    .agg(weeks.alias("weeks"))
    .select(*ids, F.explode("weeks").alias("week"))
    .join(sold, [*ids, "week"], "left")
    .join(promoted.withColumn("promo", F.lit(1)), [*ids, "week"], "left")
    .fillna(0, ["quantity", "promo"])
)

# COMMAND ----------

run = Forecaster(
    horizon,
    id_col=ids,
    time_col="week",
    target_col="quantity",
    known_col="promo",
    aggregate=["total", "store"],
    quantile=0.97,
    lead_time=2,
    sum_by="MS",
    explain=True,
    preset="fast",
).forecast(
    rows.where(F.col("week") <= last),
    dbutils.widgets.get("output"),
    future=rows.where(F.col("week") > last),
)
print(run.summary())

# COMMAND ----------

# MAGIC %md Totals by store and in all. They are the sums of the items.

# COMMAND ----------

display(run.table("aggregate_forecasts"))

# COMMAND ----------

# MAGIC %md The stock that covers the next two weeks 97 times in 100.

# COMMAND ----------

display(run.table("lead_time_forecasts").select(*ids, "forecast", "q_0_97"))

# COMMAND ----------

# MAGIC %md Each forecast's components, and the past weeks that no promotion explains.

# COMMAND ----------

display(run.explanations.groupBy(*ids, "week").pivot("component").sum("value"))
display(run.anomalies)

# COMMAND ----------

# MAGIC %md Where each month lands, with the weeks that it has already had.

# COMMAND ----------

display(run.table("aggregate_summed_forecasts").where("aggregate = 'total'"))

# COMMAND ----------

# MAGIC %md A planner expects a fifth more in one store. The change is shared out to its items, and summed
# MAGIC into the total.

# COMMAND ----------

store = sold.agg(F.min("store")).first()[0]
plan = run.override(spark.createDataFrame([(store, 20, "a fair")], ["store", "percent", "reason"]))
displayHTML(plan.report(against=run))

# COMMAND ----------

# MAGIC %md The weeks have passed. Did the change help?

# COMMAND ----------

scores = Forecaster().score(rows, dbutils.widgets.get("output"), runs=[plan.run_id])
displayHTML(scores.report())
