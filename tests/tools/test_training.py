"""The training tools, from a tiny corpus to weights that the kernel runs as torch does."""

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner

from aec.pipeline.channel import Channel
from aec.stages.postfilter.bands import BANDS
from aec.stages.postfilter.features import ROWS
from aec.stages.postfilter.network import TAPS, VOICE, WEIGHTS_FILE, pack_weights, shipped_weights
from tests.signals import RATE, echo, noise, room, speech
from tests.stages.settings import frames, settings
from tools.simulation.acoustics import with_modes
from tools.simulation.calls import Call
from tools.simulation.corpus import KINDS
from tools.suppressor import examples

torch = pytest.importorskip("torch", reason="needs the train extra")
transformers = pytest.importorskip("transformers", reason="needs the train extra")

from tools.suppressor.__main__ import main  # noqa: E402
from tools.suppressor.batches import Batch  # noqa: E402
from tools.suppressor.loss import losses  # noqa: E402
from tools.suppressor.model import SMALLEST, Model, Outputs, Sizes  # noqa: E402
from tools.suppressor.output_loss import OutputLoss  # noqa: E402
from tools.suppressor.recurrence import scan  # noqa: E402
from tools.suppressor.synthesis import suppressed  # noqa: E402


def forward(model, features, denoise=False):
    """On one clip's features (frame, feature), from the start of a call."""
    rows, figures = features[:, None].split(ROWS * BANDS, -1)
    rows = rows.unflatten(-1, (-1, 16)).transpose(2, 3).contiguous()
    with torch.no_grad():
        return model(rows, figures, torch.zeros(1, model.state_size), torch.tensor([denoise]))[0]


@pytest.mark.parametrize("sizes", [SMALLEST, Sizes()])
def test_the_kernel_gives_what_the_exported_model_gives(sizes):
    torch.manual_seed(0)
    model, far = Model(sizes), speech(1)
    for weights in model.parameters():
        weights.data = 2 * weights.data
    channel, features, outputs = Channel(settings(), pack_weights(model.export())), [], []
    for mic_frame, far_frame in zip(frames(echo(far, room())), frames(far), strict=True):
        channel.process(mic_frame[:, None], far_frame[:, None])
        features.append(channel.chain.features.values.copy())
        outputs.append(channel.chain.network.outputs[: VOICE + 1].copy())
    gains, _, voice = forward(model, torch.tensor(np.array(features)))
    expected = torch.cat([gains.permute(0, 1, 3, 4, 2).flatten(1), voice], 1).sigmoid()
    assert np.std(outputs) > 0.05
    # The kernel rounds weights and activations to 8 bits, and this model does not.
    assert np.std(outputs - expected.numpy()) < 0.1 * np.std(outputs)


def test_training_can_start_from_the_shipped_weights():
    model = Model(Sizes())
    with np.load(WEIGHTS_FILE) as stored:
        model.restore(stored)
        np.testing.assert_equal(model.export(), dict(stored))


def test_the_scan_has_the_gradient_of_its_formula():
    torch.manual_seed(0)
    drives, state = torch.randn(6, 2, 3, 8, requires_grad=True), torch.randn(2, 3, 4)
    scanned, states = scan(drives, state), []
    for gate, news in (frame.chunk(2, -1) for frame in drives):
        states.append(state := state + (0.5 + 0.5 * gate / (1 + gate**2).sqrt()) * (news - state))
    pulls = (torch.autograd.grad(x.square().sum(), drives) for x in (scanned, torch.stack(states)))
    torch.testing.assert_close(*pulls)


def test_targets_keep_the_voice_and_take_the_echo():
    far, hiss = speech(2), noise(2, -70)
    far[RATE // 2 :] = 0
    near = np.r_[np.zeros(RATE, np.float32), noise(1, seed=1)]
    call = Call(far[:, None], echo(far, room()) + near + hiss, near, hiss, True, 0)
    echoing, talking = examples.pieces_of(call, settings(), shipped_weights())
    assert not echoing["near"].any()
    assert (talking["near"][2:] == examples.VOICE).all()
    assert talking["targets"][examples.KEEPING_NOISE :, 2:].mean() > 250
    assert echoing["targets"][examples.KEEPING_NOISE, 6:20].mean() < 150
    assert echoing["targets"][examples.REMOVING_NOISE].max() < 10


def test_one_loud_band_of_echo_costs_more_than_a_faint_echo_in_all():
    def cost(echo_db):
        levels_db = torch.zeros(6, 9, 1, BANDS)
        levels_db[examples.NEAR], levels_db[examples.ECHO] = examples.LOWEST_POWER_DB, echo_db
        targets = (levels_db - examples.LOWEST_POWER_DB) / examples.POWER_STEP_DB
        opened, silent = torch.full((9, 1, 16, 2, 4), 9.0), torch.zeros(9, 1)
        return losses(opened, silent, targets.unflatten(-1, (16, 4)), silent)["audible echo"]

    assert cost(torch.where(torch.arange(BANDS) == 6, 30, -70)) > 2 * cost(0)


def test_a_mode_rings_on_at_its_frequency_after_the_room_has_died():
    taps = with_modes(np.random.default_rng(0), room(), np.array([300.0]), 2.0)
    assert np.abs(np.fft.rfft(taps[RATE // 2 :])).argmax() == 300


@pytest.fixture
def tiny_whisper(tmp_path):
    """With random weights, so that nothing is downloaded."""
    torch.manual_seed(0)
    sizes = {"encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    config = transformers.WhisperConfig(d_model=24, init_std=0.2, **sizes)
    transformers.WhisperModel(config).save_pretrained(tmp_path / "whisper")
    return str(tmp_path / "whisper")


@pytest.mark.parametrize("denoise", [False, True])
def test_the_loss_hears_what_the_canceller_puts_out(denoise, monkeypatch):
    monkeypatch.setattr("aec.stages.postfilter.comfort_noise._COMFORT_POWER_RATIO", 0.0)
    torch.manual_seed(0)
    far, model = speech(1), Model(Sizes())
    mic = echo(far, room()) + speech(1, seed=1)
    channel = Channel(settings(denoise=denoise), pack_weights(model.export()))
    chain, heard = channel.chain, []
    for mic_frame, far_frame in zip(frames(mic), frames(far), strict=True):
        channel.process(mic_frame[:, None], far_frame[:, None])
        signals = chain.features.values, chain.guard.out, chain.mic.samples[0], chain.ready
        heard.append([torch.tensor(signal) for signal in signals])
    features, error, conditioned, out = map(torch.stack, zip(*heard, strict=True))
    outputs = forward(model, features, denoise)
    sounds = error.reshape(1, -1), (conditioned - error).reshape(1, -1)
    expected = suppressed(*sounds, outputs, torch.tensor([denoise]))[0]
    untapped = suppressed(*sounds, outputs._replace(taps=0 * outputs.taps), torch.tensor([denoise]))
    late = slice(RATE // 2, None)  # until the far end has been heard, nothing is suppressed
    assert (out[1:].flatten() - expected)[late].std() < (untapped[0] - expected)[late].std() / 100


def test_the_output_losses_are_least_for_gains_that_keep_the_voice_and_take_the_rest(tiny_whisper):
    near, hiss = (np.tile(x, (8, 1)) for x in (speech(1), noise(1, -20)))
    near[:, RATE // 2 :] = hiss[:, : RATE // 2 + 160] = 0
    sounds = torch.tensor(np.stack([near + hiss, near, 0 * near, 0 * near], 1))
    batch, loss = Batch(*[None] * 3, torch.ones(100, 8), sounds, None), OutputLoss(tiny_whisper)
    opened = torch.full((100, 8, 16, 2, 4), 9.0)
    right = torch.cat([opened[:51], -opened[51:]])
    best, leaking, muted = (
        loss(Outputs(gains, torch.zeros(100, 8, 16, TAPS, 4), torch.zeros(100, 8)), batch)
        for gains in (right, opened, -opened)
    )
    for name in ("spectrum", "speech"):
        assert best[name] < min(leaking[name], muted[name]) / 10
    assert best["dents"] < muted["dents"] / 100


def test_one_command_goes_from_a_corpus_to_weights_and_carries_on(tmp_path, tiny_whisper):
    for kind in KINDS:
        (tmp_path / kind).mkdir()
        for seed in range(2):
            clip = room(seed=seed) if kind == "rooms" else speech(3, seed=seed)
            soundfile.write(tmp_path / kind / f"{seed}.wav", clip, RATE)
    out = tmp_path / "weights.npz"
    words = [tmp_path, tmp_path / "work", "-o", out, "--shards", 1, "--shard-seconds", 30]
    first, second = (
        CliRunner().invoke(main, [*map(str, words), "--whisper", tiny_whisper, *plan.split()])
        for plan in ("--steps 2 --tuning-steps 0", "--steps 3 --tuning-steps 1")
    )
    assert (first.exit_code, second.exit_code) == (0, 0)
    assert "Simulated" in first.stdout
    trained, tuned = second.stdout.splitlines()
    assert trained.startswith("training step 3:")
    assert tuned.startswith("tuning step 1:")
    assert "speech" in tuned
    assert "nan" not in second.stdout
    with np.load(out) as stored:
        assert pack_weights(stored).encode.bias.shape == (Sizes().hidden, 16)
        before, after = (
            torch.load(tmp_path / "work" / name)[1][0]["gains.weight"]
            for name in ("training.pt", "tuning.pt")
        )
        assert not before.equal(after)
        np.testing.assert_allclose(stored["gains"], 0.3 * before + 0.7 * after, atol=1e-7, rtol=0)
