members:
  mlp: {model: mlp, grouping: {method: kmeans++, clusters: [2, 4, 7]}}
  mlp_calendar: {model: mlp, calendar: true}
  lightgbm: {model: lightgbm}
  pooled_regression: {model: pooled_regression, grouping: kmeans++}
  smoothing: {model: smoothing}
  theta: {model: batch_theta}
  seasonal_median: {model: seasonal_median}
  tsb: {model: tsb, series: intermittent}
  imapa: {model: imapa, series: intermittent}
combiner: weighted
