"""What is known beforehand: flat fields, dark frames and existing profiles."""
