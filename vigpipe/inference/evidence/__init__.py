"""One module for each kind of evidence. Each gives a `Likelihood` over the same basis."""
