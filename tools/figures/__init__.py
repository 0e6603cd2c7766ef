"""Commands that give the figures and pictures in docs/, other than the benchmark's."""
