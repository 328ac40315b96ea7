"""What the data-frame calls of the likelihood estimators share."""
