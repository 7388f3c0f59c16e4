members:
  mlp: {model: mlp, grouping: kmeans++}
  lightgbm: {model: lightgbm}
  pooled_regression: {model: pooled_regression, grouping: kmeans++}
  theta: {model: batch_theta}
  ces: {model: ces}
combiner: weighted
