"""The mathematics, on NumPy arrays with time or lag last."""
