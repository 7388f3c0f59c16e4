members:
  mlp: {model: mlp, grouping: {method: kmeans++, clusters: [2, 4, 7]}}
  mlp_calendar: {model: mlp, calendar: true}
  lightgbm: lightgbm
  random_trees:
    model: lightgbm
    randomised: true
    calendar: false
    rows: 250000
    rounds: 500
    leaves: 64
    learning_rate: 0.09
  pooled_regression: {model: pooled_regression, grouping: kmeans++}
  effects: {model: effects, grouping: {method: kmeans++, clusters: [4]}}
  smoothing: smoothing
  theta: batch_theta
  seasonal_median: seasonal_median
  tsb: {model: tsb, series: intermittent}
  imapa: {model: imapa, series: intermittent}
  chronos: {model: chronos, weight: 2}
combiner: weighted
adjust: {effects: true, closures: true, outliers: true, level_shifts: true, stopped: true}
