# Members, groupings and a combiner of your own choice: see docs/methods.md.
members:
  regression:
    model: pooled_regression
    grouping: {method: dtw, clusters: [2, 3, 4]}
    tuning: {trials: 16, ranges: {lags: [6, 24]}}
  network: {model: ffnn, grouping: specialists}
  ets: {model: ets, bagging: {samples: 10}}
  trend: {model: sktime, forecaster: PolynomialTrendForecaster, params: {degree: 1}}
combiner: {method: stacking, learner: lasso, per_step: true}
validation: {windows: 2}
