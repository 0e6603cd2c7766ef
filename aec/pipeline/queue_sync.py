"""Keeps the far queue in step with a microphone that loses audio.

The queue advances by the mic samples that are processed. So each lost sample makes the far end
later and the echo's lag shorter, until the echo comes before its cause and cannot be predicted. The
missing far end is still in the queue. This module estimates how much was lost, and skips that much.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aec.kernels.jit import kernel
from aec.kernels.odft import Transform
from aec.kernels.state import Array
from aec.pipeline.chain import Chain
from aec.pipeline.delay_controller import searched_partitions
from aec.pipeline.lost_audio import expect_jump, skip_far
from aec.settings import Settings
from aec.stages.alignment.delay_line import latest_samples
from aec.stages.alignment.path_search import (
    PathSearch,
    excerpt_samples,
    find_path,
    make_path_search,
)
from aec.stages.detectors.echo_state import USEFUL_ERROR_RATIO
from aec.stages.detectors.input_monitor import note_paused_capture
from aec.stages.detectors.order_monitor import far_lateness, reset_order
from aec.stages.far_queue import FarQueue

# The queue is checked every 50 ms, at fixed positions in the stream, whatever the chunks are.
_FRAMES_BETWEEN_CHECKS = 5
# A lag that has shrunk by less is left alone: the estimate may have moved to another reflection.
_MIN_LOSS_MS = 8
# While the echo can still be cancelled, a skip must leave this much in the queue. A far end that is
# fed just in time would otherwise run out.
_RESERVE_MS = 100
# While the filter removes nothing, the queue is searched every 100 ms for 3 s, and then every 500
# ms, as the cause is then more likely double talk or a headset.
_CHECKS_PER_SEARCH, _QUICK_SEARCHES, _SLOW_SEARCH_STRIDE = 2, 30, 5
_QUIET_MIC_POWER_RATIO = 0.03  # 15 dB under its typical power, the mic has nothing to search for
# One search covers this much, to keep it short. They take these sections of the queue in turn, so
# that short losses, which are the most common, are found first.
_SECTION_MS = 2000
_SECTIONS = (0, 1, 0, 2)
# The backup path matches if it leaves at most this much more of the mic's power than it used to, at
# a gain within 10 dB of its own. A vowel can do that by chance, so two consecutive searches must
# agree, to within this time. By trial.
_ERROR_RATIO_MARGIN, _MAX_GAIN_CHANGE = 0.45, 3.0
_AGREEMENT_MS = 0.2
# No network loses this much at once. The caller has paused the capture, and is told so.
_PAUSE_MS = 2000
# Without a path, the lag is put here: short, but long enough to outlast another few lost packets.
_DEFAULT_LAG_MS = 60
# Two losses within 10 s show a lossy line. The lag is then lengthened to this, so that it stays
# positive through a burst of lost packets, and the suppressor can hide the echo. By trial.
_LOSSY_CHECKS = 200
_LOSSY_LAG_MS = 250


@dataclass
class QueueSync:
    """All decisions are made from the first microphone's chain."""

    settings: Settings
    wanted_lag: int | None = None  # in samples: the lag at which the present utterance began
    checks_since_skip: int = _LOSSY_CHECKS
    checks_since_fit: int = 0
    candidate: int | None = None  # the loss that the last search found

    def snapshot(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "settings"}

    def resume(self, snapshot: dict[str, Any]) -> None:
        vars(self).update(snapshot)

    def samples_until_check(self, chain: Chain) -> int:
        state, frame = chain.scalars[0], self.settings.frame
        frames = _FRAMES_BETWEEN_CHECKS - int(state["frames"]) % _FRAMES_BETWEEN_CHECKS
        return frames * frame - int(state["filled"])

    def check(self, chains: list[Chain], queue: FarQueue) -> None:
        """Call this after `samples_until_check` more samples."""
        self.checks_since_skip += 1
        if queue.queued_samples < self.settings.samples_in(_MIN_LOSS_MS):
            # The next utterance starts in step, and may have another lag.
            self.wanted_lag, self.checks_since_fit, self.candidate = None, 0, None
        elif 0 < (lost := self._long_loss(chains[0], queue)) <= queue.queued_samples:
            skipped = queue.take(lost)
            for chain in chains:
                skip_far(chain, skipped)
                reset_order(chain.order_monitor)
                expect_jump(chain)
                if lost >= self.settings.samples_in(_PAUSE_MS):
                    note_paused_capture(chain.input_monitor)
            self._note_skip()
        elif lost := self._short_loss(chains[0], queue):
            skipped = queue.take(lost)
            for chain in chains:
                skip_far(chain, skipped, lengthens_lag=True)
            self._note_skip()

    def _note_skip(self) -> None:
        if self.checks_since_skip < _LOSSY_CHECKS:
            self.wanted_lag = max(self.wanted_lag or 0, self._lossy_lag())
        self.checks_since_skip, self.checks_since_fit, self.candidate = 0, 0, None

    def _lossy_lag(self) -> int:
        return self.settings.samples_in(min(_LOSSY_LAG_MS, self.settings.max_delay_ms))

    def _short_loss(self, chain: Chain, queue: FarQueue) -> int:
        """A loss that left the lag positive, so that the chain has already followed it."""
        echo, lag = chain.echo_state.scalars[0], int(chain.estimator.scalars[0]["lag"])
        if not echo["delay_known"]:
            return 0
        if self.wanted_lag is None:
            # Until a known path fits again, the lag may be that of the previous utterance.
            fits_now = echo["unconfirmed_frames"] < _FRAMES_BETWEEN_CHECKS
            if fits_now or not chain.block.scalars[0]["has_converged"]:
                self.wanted_lag = lag
            return 0
        spare = queue.queued_samples - self.settings.samples_in(_RESERVE_MS)
        lost = self.wanted_lag - lag
        return lost if self.settings.samples_in(_MIN_LOSS_MS) <= lost <= spare else 0

    def _long_loss(self, chain: Chain, queue: FarQueue) -> int:
        """A loss after which the echo comes before the far end."""
        settings, echo = self.settings, chain.echo_state.scalars[0]
        if not echo["converged"] and (lateness := far_lateness(chain.order_monitor)):
            lag = self.wanted_lag or settings.samples_in(_DEFAULT_LAG_MS)
            return lateness + min(lag, settings.samples_in(settings.max_delay_ms))
        # Waiting for `diverged` would not do: a faint estimate can be wrong without adding power.
        if chain.controller.scalars[0]["error_ratio"] < USEFUL_ERROR_RATIO:
            self.checks_since_fit, self.candidate = 0, None
            return 0
        typical_power = chain.block.scalars[0]["slow_mic_power"]
        quiet = chain.controller.powers[0].mean() < _QUIET_MIC_POWER_RATIO * typical_power
        if quiet or not chain.block.backup.scalars[0]["exists"]:
            return 0
        self.checks_since_fit += 1
        searches, wait = divmod(self.checks_since_fit, _CHECKS_PER_SEARCH)
        slowed = searches > _QUICK_SEARCHES and searches % _SLOW_SEARCH_STRIDE
        if wait or (slowed and self.candidate is None):
            return 0
        return self._search(chain, queue, searches)

    def _search(self, chain: Chain, queue: FarQueue, searches: int) -> int:
        """The loss at which the backup path explains the latest mic audio."""
        section, previous = self.settings.samples_in(_SECTION_MS), self.candidate
        if previous is None:
            least = _SECTIONS[(searches - 1) % len(_SECTIONS)] * section
        else:
            least = max(previous - section // 2, 0)
        found = _find_loss(chain, self.settings, queue, least, least + section)
        self.candidate = found
        if found is None or previous is None:
            return 0
        agree = abs(found - previous) <= self.settings.samples_in(_AGREEMENT_MS)
        return found if agree and found >= self.settings.samples_in(_MIN_LOSS_MS) else 0


def _find_loss(
    chain: Chain, settings: Settings, queue: FarQueue, least: int, most: int
) -> int | None:
    """Try losses from `least` to `most` samples, as far as the queue reaches."""
    if (most := min(most, queue.queued_samples)) <= least:
        return None
    controller, backup = chain.controller, chain.block.backup
    search = make_path_search(settings, len(controller.mic), most - least)
    partitions = searched_partitions(controller, chain.block)
    # The excerpt is the far end as it would reach the filter after the longest loss.
    delay, length = round(chain.line.scalars[0].delay), excerpt_samples(search, partitions)
    queued = np.nan_to_num(queue.peek(most).T, posinf=0, neginf=0).clip(-1, 1)
    far = np.hstack([latest_samples(chain.line, delay + length), queued])
    search.far[:, -length:] = far[:, most : most + length]
    bind_search(chain, search)(int(partitions), int(controller.scalars[0].oldest))
    match = search.scalars[0]
    plausible_gain = 1 / _MAX_GAIN_CHANGE < match.gain < _MAX_GAIN_CHANGE
    limit = min(backup.scalars[0].error_ratio + _ERROR_RATIO_MARGIN, USEFUL_ERROR_RATIO)
    return most - int(match.delay) if plausible_gain and match.error_ratio < limit else None


def bind_search(chain: Chain, search: PathSearch) -> Callable[..., int]:
    """`find_path` for the chain's backup and its latest mic audio, with the arguments left."""
    weights, mic = chain.block.backup.weights, chain.controller.mic
    return _find_path.bind(search, chain.transform, weights, mic)


@kernel
def _find_path(
    search: PathSearch,
    transform: Transform,
    weights: Array,
    mic: Array,
    partitions: int,
    oldest: int,
) -> None:
    find_path(search, transform, weights, mic, partitions, oldest)
