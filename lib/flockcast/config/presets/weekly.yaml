# Godahewa et al. 2023: Stack_LR_S_Log_WeekSel.
members:
  tbats: compiled_tbats
  dhr_arima: {model: dhr_arima, cycles: 0.5, joint: false}
  theta: {model: theta, season_length: 1}
  lstm:
    model: lstm
    seasonality: auto
    fourier_terms: 10
    normalise: mean
    epochs: 25
    grouping: {method: seeds, seeds: 3}
combiner: {method: stacking, learner: lasso, log: true, naive_if_short: true}
validation: {windows: 1}
