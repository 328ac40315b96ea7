"""Labelled results, with their covariances, predictions, margins, tests and summaries."""
