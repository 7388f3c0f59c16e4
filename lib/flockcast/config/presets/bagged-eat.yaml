# Meade: the mean of EAT over block-bootstrapped copies of each series.
members:
  ets: ets
  arima: arima
  theta: theta
combiner: mean
bagging: {samples: 20, remainder: blocks, average: mean}
validation: {windows: 1, series: 300} # A mean learns nothing, so this is for the intervals alone.
