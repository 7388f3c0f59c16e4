members:
  mlp: {model: mlp, days: 365, steps: 1500, cluster_steps: 120, grouping: &clusters {method: kmeans++, clusters: [4]}}
  mlp_seeds: {model: mlp, days: 365, steps: 3000, grouping: &seeds {method: seeds, seeds: 3}}
  mlp_calendar: {model: mlp, days: 365, steps: 2000, calendar: true, grouping: *seeds}
  lightgbm: {model: lightgbm, days: 730, rows: 300000, rounds: 300, leaves: 32, learning_rate: 0.05}
  random_trees: &random {model: lightgbm, days: 730, randomised: true, calendar: false, rows: 400000, rounds: 600, leaves: 32, learning_rate: 0.08}
  random_trees_calendar: {<<: *random, calendar: true}
  pooled_regression: {model: pooled_regression, grouping: *clusters}
  effects: {model: effects, grouping: *clusters}
  curves: curves
  smoothing: smoothing
  theta: batch_theta
  seasonal_median: seasonal_median
  tsb: {model: tsb, series: intermittent}
combiner: weighted
adjust: {effects: true, closures: true, outliers: true, level_shifts: true, stopped: true, counters: true}
kinds: true
