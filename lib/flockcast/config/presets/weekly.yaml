# Godahewa et al. 2023: Stack_LR_S_Log_WeekSel.
members:
  tbats: tbats
  dhr_arima: {model: dhr_arima, cycles: 0.5}
  theta: {model: theta, season_length: 1}
  lstm: {model: lstm, seasonality: auto, normalise: mean, epochs: 25}
combiner: {method: stacking, learner: lasso, log: true}
validation: {windows: 1}
