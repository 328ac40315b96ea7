"""One folder for each estimator, with its `arrays`, its data-frame `call` and its `result`."""
