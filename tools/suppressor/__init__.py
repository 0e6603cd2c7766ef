"""Makes the suppressor's weights: `simulate` writes examples, and `train` learns from them."""
