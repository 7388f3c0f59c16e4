# FFORMA over the General pool of Godahewa et al. 2023.
members:
  ets: ets
  arima: arima
  tbats: tbats
  theta: theta
  naive: naive
  seasonal_naive: seasonal_naive
  drift: drift
  nnetar: nnetar
  stlm_ar: stlm_ar
combiner: fforma
validation: {windows: 1}
