members:
  lightgbm: {model: lightgbm, days: 365, rows: 60000, rounds: 80, leaves: 32, learning_rate: 0.15}
  random_trees: {model: lightgbm, days: 365, randomised: true, rows: 80000, rounds: 150, learning_rate: 0.18}
  pooled_regression: {model: pooled_regression, grouping: kmeans++}
  effects: effects
  curves: curves
  smoothing: smoothing
  theta: batch_theta
  seasonal_median: seasonal_median
  tsb: {model: tsb, series: intermittent}
combiner: weighted
adjust: {effects: true, closures: true, outliers: true, level_shifts: true, stopped: true, counters: true}
kinds: true
