"""Adaptive filters: the TACLDM score, the two engines, and the paper's competitors."""
