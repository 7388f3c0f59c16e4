# Godahewa et al. 2023: Stack_LR_S_Log_WeekSel.
members:
  tbats: tbats
  dhr_arima: dhr_arima
  theta: {model: theta, season_length: 1}
  lstm: {model: lstm, seasonality: fourier, normalise: none, epochs: 25}
combiner: {method: stacking, learner: lasso, log: true}
validation: {windows: 1}
