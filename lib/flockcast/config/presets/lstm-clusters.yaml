# Bandara et al. 2017: LSTM.Cluster.
members:
  lstm:
    model: lstm
    mean_scale: false
    epochs: 25
    noise: 0.001
    l2: 0.0006
    grouping: {method: snob, scaling: standard, min_series: 10}
combiner: mean
validation: {windows: 1}
