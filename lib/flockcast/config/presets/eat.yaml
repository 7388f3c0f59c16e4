# Meade: the mean of ETS, automatic ARIMA and Theta.
members:
  ets: ets
  arima: arima
  theta: theta
combiner: mean
validation: {windows: 1, series: 300} # A mean learns nothing, so this is for the intervals alone.
