"""From a window of samples to sources: the sliding covariance and the inverse methods."""
