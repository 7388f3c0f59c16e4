members:
  mlp: {model: mlp, layers: 3, steps: 3000, grouping: kmeans++}
  mlp_wide: {model: mlp, width: 256, steps: 3000, weight_decay: 1}
  mlp_calendar: {model: mlp, calendar: true}
  lightgbm: {model: lightgbm, rows: 300000, rounds: 400, learning_rate: 0.05}
  random_trees: &random
    model: lightgbm
    randomised: true
    calendar: false
    rows: 400000
    rounds: 600
    leaves: 64
    learning_rate: 0.08
  random_trees_calendar: {<<: *random, calendar: true}
  lstm: {model: lstm, series: regular}
  pooled_regression: {model: pooled_regression, grouping: kmeans++}
  effects: {model: effects, grouping: {method: kmeans++, clusters: [4]}}
  smoothing: smoothing
  theta: batch_theta
  seasonal_median: seasonal_median
  ets: {model: ets, series: one-season}
  arima: {model: arima, series: one-season}
  tbats: {model: tbats, series: several-seasons}
  tsb: {model: tsb, series: intermittent}
  imapa: {model: imapa, series: intermittent}
combiner: weighted
adjust: {effects: true, closures: true, outliers: true, level_shifts: true, stopped: true}
kinds: true
