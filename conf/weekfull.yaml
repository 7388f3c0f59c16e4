# Godahewa et al. 2023: Stack_LR_S_Log over the WeekFull pool.
members:
  ets: ets
  tbats: tbats
  theta: {model: theta, season_length: 1}
  naive: naive
  seasonal_naive: seasonal_naive
  drift: drift
  stlm_ar: stlm_ar
  dhr_arima: dhr_arima
  lstm: {model: lstm, seasonality: fourier, normalise: none, epochs: 25}
combiner: {method: stacking, learner: lasso, log: true}
validation: {windows: 1}
