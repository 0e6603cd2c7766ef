"""The stages around the filter. Each owns its state and knows nothing of files or devices."""
