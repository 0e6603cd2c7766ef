"""The whole loss, on a batch or on the validation set."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tools.simulation.corpus import Corpus
from tools.suppressor.band_loss import band_losses
from tools.suppressor.batches import BATCH_CLIPS, Batch, make_batch
from tools.suppressor.call_stream import Purpose, smallest_weights
from tools.suppressor.examples import draw_example
from tools.suppressor.model import Model
from tools.suppressor.output_loss import SpeechDistance, output_losses

VALIDATION_CALLS = 120
_VALIDATION_CALL_SECONDS = 15


def losses(
    model: Model, batch: Batch, state: Tensor, speech_distance: SpeechDistance | None = None
) -> tuple[dict[str, Tensor], Tensor]:
    """The weighted terms by name, and the recurrent state after the batch."""
    outputs, state = model(batch.inputs, state * ~batch.first[:, None], batch.denoised)
    named = band_losses(outputs.gains, outputs.voice, batch.targets, batch.near_kind)
    return output_losses(outputs, batch, speech_distance) | named, state


def validation_calls(corpus: Corpus, count: int) -> list[np.ndarray]:
    """The same calls in every run, whatever its seed."""
    rngs = (Purpose.VALIDATION.rng(0, number) for number in range(count))
    return [draw_example(rng, corpus, smallest_weights(), _VALIDATION_CALL_SECONDS) for rng in rngs]


@torch.no_grad()
def validate(model: Model, calls: Sequence[np.ndarray]) -> dict[str, float]:
    """The mean of each term, over every call from its start to its end."""
    sums: dict[str, float] = {}
    for start in range(0, len(calls), BATCH_CLIPS):
        group = calls[start : start + BATCH_CLIPS]
        state, weight = torch.zeros(len(group), model.state_size), len(group) / sum(map(len, calls))
        for segments in zip(*group, strict=True):
            named, state = losses(model, make_batch(segments), state)
            sums = {name: sums.get(name, 0) + weight * term.item() for name, term in named.items()}
    return sums


def summary(terms: dict[str, float]) -> str:
    return f"{sum(terms.values()):.4f} ({', '.join(f'{n} {v:.4f}' for n, v in terms.items())})"
