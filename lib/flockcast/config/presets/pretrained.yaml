members:
  mlp: {model: mlp, days: 365, steps: 1500, cluster_steps: 120, grouping: &clusters {method: kmeans++, clusters: [4]}}
  mlp_calendar: {model: mlp, days: 365, steps: 1500, calendar: true}
  lightgbm: {model: lightgbm, days: 365, rows: 100000, rounds: 120, leaves: 32, learning_rate: 0.1}
  random_trees: {model: lightgbm, days: 365, randomised: true, calendar: false, rounds: 300, leaves: 32, learning_rate: 0.15}
  pooled_regression: {model: pooled_regression, grouping: *clusters}
  effects: {model: effects, grouping: *clusters}
  curves: curves
  smoothing: smoothing
  theta: batch_theta
  seasonal_median: seasonal_median
  tsb: {model: tsb, series: intermittent}
  chronos: {model: chronos, weight: 2, context: 8192, events: true, bands: true}
combiner: weighted
adjust: {effects: true, closures: true, outliers: true, level_shifts: true, stopped: true, counters: true}
kinds: true
