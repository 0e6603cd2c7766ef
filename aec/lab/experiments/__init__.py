"""The paper's experiments, as named in `aec.lab.experiments.catalogue`."""
