"""The network's number format: 8-bit weights and activations, summed exactly in 32 bits.

Each input of a layer is a code from 0 to 255, and stands for (code - zero point) * step.
"""

import numpy as np

# Signed activations span ±4 and those after a ReLU 0 to 8. The LSTM's output spans ±1.
STEP, LSTM_STEP = 1 / 32, 1 / 128
SIGNED_ZERO_POINT, RELU_ZERO_POINT = 128, 0

# `simd.dot_bytes` sums this many products in 16 bits. That cannot overflow while the positive
# weights among them add up to at most 128, and so do the negative ones. Rounding may add 4.
_PARTIAL_SUM_INPUTS = 8
_MAX_WEIGHT_SUM = 124
# For a row of zeros. With it, a bias of up to 100 still fits in 32 bits.
_MIN_SCALE = 1e-7


def quantise_weights(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`weights` of shape (output, input) as int8, and a scale for each output."""
    runs = weights.astype(np.float32).reshape(len(weights), -1, _PARTIAL_SUM_INPUTS)
    ones = np.ones(_PARTIAL_SUM_INPUTS, np.float32)
    one_signed = (
        np.einsum("ori,i", np.abs(runs), ones) + np.abs(np.einsum("ori,i", runs, ones))
    ) / 2
    scales = np.maximum(one_signed.max(axis=1) / _MAX_WEIGHT_SUM, _MIN_SCALE)
    return np.rint(weights / scales[:, None]).astype(np.int8), scales
