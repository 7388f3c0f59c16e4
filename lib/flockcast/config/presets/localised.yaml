# Godahewa et al. 2021: the LSTM on KmeansPlus.Number, averaged with two local models.
members:
  lstm:
    model: lstm
    series: one-season
    grouping: &clusters {method: kmeans++, features: nonseasonal, scaling: range}
  ets: {model: ets, series: one-season}
  arima: {model: arima, log: true, series: one-season}
  lstm_fourier:
    model: lstm
    series: several-seasons
    seasonality: fourier
    normalise: mean
    grouping: *clusters
  tbats: {model: tbats, series: several-seasons}
  dhr_arima: {model: dhr_arima, series: several-seasons}
combiner: mean
validation: {windows: 1, series: 300} # A mean learns nothing, so this is for the intervals alone.
