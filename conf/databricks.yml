# A Databricks bundle that runs the wheel every night. From this folder:
#   databricks bundle deploy --var input=main.sales.monthly --var output=main.forecasting
bundle:
  name: flockcast

variables:
  input: {description: The table of series.}
  output: {description: The catalog.schema that receives the tables.}
  node_type: {description: An instance type of your cloud., default: m6id.2xlarge}

sync:
  paths: [..]

artifacts:
  flockcast:
    type: whl
    path: ..
    build: FLOCKCAST_WITHOUT_SPARK=1 python -m pip wheel --no-deps --wheel-dir dist .

resources:
  jobs:
    nightly_forecast:
      name: flockcast nightly
      max_concurrent_runs: 1
      schedule: {quartz_cron_expression: "0 0 2 * * ?", timezone_id: UTC}
      tasks:
        - task_key: forecast
          max_retries: 1 # A retry has the same run id, so it resumes.
          libraries:
            - whl: ../dist/*.whl
          new_cluster:
            spark_version: 17.3.x-cpu-ml-scala2.13
            data_security_mode: SINGLE_USER
            node_type_id: ${var.node_type}
            num_workers: 2
          python_wheel_task:
            package_name: flockcast
            entry_point: flockcast
            parameters:
              - forecast
              - --input=${var.input}
              - --output=${var.output}
              - --config=${workspace.file_path}/conf/nightly.yaml
              - --run-id=job-{{job.run_id}}
