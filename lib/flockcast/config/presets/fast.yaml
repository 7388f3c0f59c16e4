members:
  lightgbm: {model: lightgbm, rounds: 80, learning_rate: 0.15, leaves: 32}
  pooled_regression: {model: pooled_regression, grouping: kmeans++}
  smoothing: {model: smoothing}
  theta: {model: batch_theta}
  seasonal_median: {model: seasonal_median}
  tsb: {model: tsb, series: intermittent}
combiner: weighted
