"""What every likelihood model shares, on arrays: batches of units, derivatives and one driver."""
