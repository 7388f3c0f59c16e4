"""The models that YAML can name."""

from flockcast.kernels.spec import Registry

MODELS = Registry(
    "flockcast.kernels.models",
    "model",
    {
        "pooled_regression": "recursive:PooledRegression",
        "ffnn": "recursive:FeedForward",
        "multi_output_ffnn": "direct:MultiOutputFeedForward",
        "lightgbm_per_step": "direct:TreesPerStep",
        "lstm": "lstm:StackedLstm",
        "window_regression": "linear:WindowRegression",
        "mlp": "mlp:MultilayerPerceptron",
        "lightgbm": "boosting:BoostedTrees",
        "naive": "baselines:Naive",
        "seasonal_naive": "baselines:SeasonalNaive",
        "drift": "baselines:Drift",
        "theta": "statistical:Theta",
        "dynamic_optimized_theta": "statistical:DynamicOptimizedTheta",
        "batch_theta": "batch_theta:BatchTheta",
        "smoothing": "smoothing:Smoothing",
        "seasonal_median": "seasonal_median:SeasonalMedian",
        "ces": "statistical:ComplexSmoothing",
        "ets": "statistical:ExponentialSmoothing",
        "arima": "statistical:Arima",
    },
)
