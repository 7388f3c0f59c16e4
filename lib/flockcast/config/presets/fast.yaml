members:
  lightgbm: {model: lightgbm, rows: 60000, rounds: 80, leaves: 32, learning_rate: 0.15}
  random_trees: {model: lightgbm, randomised: true, rows: 80000, rounds: 150, learning_rate: 0.18}
  pooled_regression: {model: pooled_regression, grouping: kmeans++}
  effects: effects
  smoothing: smoothing
  theta: batch_theta
  seasonal_median: seasonal_median
  tsb: {model: tsb, series: intermittent}
combiner: weighted
adjust: {effects: true, closures: true, outliers: true, level_shifts: true, stopped: true}
kinds: true
