"""Linear regression with instruments, by least squares or a robust loss."""
