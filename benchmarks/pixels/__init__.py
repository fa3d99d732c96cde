"""Small control tasks that are seen as stacked noisy frames, drawn with NumPy."""
