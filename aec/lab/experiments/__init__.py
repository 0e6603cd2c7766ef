"""The paper's experiments, as named in `aec.experiment_list`."""
