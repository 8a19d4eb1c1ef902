"""What is known without estimating it: flat fields, dark frames and other programs' profiles."""
