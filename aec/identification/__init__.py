"""Estimating an echo path from a recording, for `aec identify` and `aec.lab.identify`."""
