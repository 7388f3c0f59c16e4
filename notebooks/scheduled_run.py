# Databricks notebook source
# MAGIC %md
# MAGIC # Scheduled run
# MAGIC Schedule it with `forecast` to train, and with `predict` to apply the latest models. Set
# MAGIC `run_id` to `{{job.run_id}}`, so that a retry resumes. The notebook fails, and writes no
# MAGIC forecasts, if too many series fall back.

# COMMAND ----------

from flockcast import Forecaster

dbutils.widgets.text("input", "main.sales.monthly", "Table or path")
dbutils.widgets.text("output", "main.forecasting", "Schema or folder for the results")
dbutils.widgets.text("config", "../conf/nightly.yaml", "YAML file of settings")
dbutils.widgets.text("run_id", "", "Run id (generated if empty)")
dbutils.widgets.dropdown("command", "forecast", ["forecast", "predict"], "Command")

# COMMAND ----------

forecaster = Forecaster(
    config=dbutils.widgets.get("config"), run_id=dbutils.widgets.get("run_id") or None
)
command = {"forecast": forecaster.forecast, "predict": forecaster.predict}
run = command[dbutils.widgets.get("command")](
    dbutils.widgets.get("input"), dbutils.widgets.get("output")
)
print(run.summary())

# COMMAND ----------

dbutils.notebook.exit(run.run_id)
