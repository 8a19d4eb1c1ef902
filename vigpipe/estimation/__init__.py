"""The one driver of the estimate, which `run`, `fit` and `estimate` share."""
