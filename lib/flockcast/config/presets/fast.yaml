members:
  lightgbm: {model: lightgbm, rounds: 100, learning_rate: 0.12}
  pooled_regression: {model: pooled_regression, grouping: kmeans++}
  theta: {model: batch_theta}
combiner: weighted
