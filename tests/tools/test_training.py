"""The training tools, from a tiny corpus to weights that the kernel runs as torch does."""

import shutil
from collections import Counter

import numpy as np
import pytest
from click.testing import CliRunner

from aec.pipeline.channel import Channel
from aec.settings import Settings
from aec.stages.postfilter.bands import BANDS
from aec.stages.postfilter.network import (
    TAP_LIMIT,
    TAPS,
    VOICE,
    WEIGHTS_FILE,
    pack_weights,
    shipped_weights,
)
from aec.stages.postfilter.quantisation import STEP
from tests.signals import RATE, echo, noise, room, speech
from tests.stages.settings import frames, settings
from tools.simulation.calls import Call, NearKind
from tools.simulation.corpus import Corpus
from tools.suppressor import examples

torch = pytest.importorskip("torch", reason="needs the train extra")
transformers = pytest.importorskip("transformers", reason="needs the train extra")

from tools.suppressor import call_stream, layers  # noqa: E402
from tools.suppressor.__main__ import main  # noqa: E402
from tools.suppressor.band_loss import band_losses  # noqa: E402
from tools.suppressor.batches import make_batch  # noqa: E402
from tools.suppressor.deep_filter import weighted_sum  # noqa: E402
from tools.suppressor.model import SMALLEST, Model, Outputs, Sizes  # noqa: E402
from tools.suppressor.output_loss import output_losses  # noqa: E402
from tools.suppressor.prefetch import prefetching  # noqa: E402
from tools.suppressor.recurrence import scan  # noqa: E402
from tools.suppressor.run import Run, Schedule  # noqa: E402
from tools.suppressor.speech_loss import SpeechLoss  # noqa: E402
from tools.suppressor.synthesis import suppressed  # noqa: E402
from tools.suppressor.train import read_weights  # noqa: E402

pytestmark = pytest.mark.slow  # importing torch and compiling the layers take seconds


def random_model(sizes):
    """With the weights that its export holds, and outputs that vary."""
    torch.manual_seed(0)
    model = Model(sizes)
    for weights in model.weights.values():
        weights.data = (1.5 * weights.data).half().float()
    for bias in model.biases.values():
        bias.data += 0.1 * torch.randn_like(bias)
    return model


@pytest.mark.parametrize("sizes", [SMALLEST, Sizes()])
def test_the_kernel_gives_what_the_exported_model_gives(sizes):
    model, far = random_model(sizes), speech(1)
    channel, features, outputs = Channel(settings(), pack_weights(model.export())), [], []
    for mic_frame, far_frame in zip(frames(echo(far, room())), frames(far), strict=True):
        channel.process(mic_frame[:, None], far_frame[:, None])
        features.append(channel.chain.features.values.copy())
        outputs.append(channel.chain.network.outputs[: VOICE + 1].copy())
    inputs = torch.tensor(examples.network_inputs(np.array(features))) * STEP
    with torch.no_grad():
        gains, _, voice = model(inputs[None], torch.zeros(1, model.state_size), 0)[0]
    expected = torch.cat([gains[0].permute(0, 2, 3, 1).flatten(1), voice.T], 1).sigmoid()
    # The kernel also rounds the LSTM's output, so now and then a later code differs by one.
    errors = np.abs(outputs - expected.numpy())
    assert np.std(outputs) > 0.05
    assert errors.mean() < 0.004
    assert errors.max() < 0.03


def test_training_can_start_from_the_shipped_weights():
    with np.load(WEIGHTS_FILE) as stored:
        np.testing.assert_equal(read_weights(WEIGHTS_FILE).export(), dict(stored))


def assert_same_values_and_gradients(actual, expected, inputs):
    torch.testing.assert_close(actual, expected)
    direction = torch.randn_like(actual)
    gradients = (torch.autograd.grad(x, inputs, direction) for x in (actual, expected))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("limits", [None, layers.SIGNED])
def test_a_layer_has_the_gradient_of_its_formula(limits):
    torch.manual_seed(0)
    shapes = (5, 16), (5, 3), (2, 4, 3, 6), (2, 4, 3, 10)
    weights, bias, *inputs = leaves = [torch.randn(shape, requires_grad=True) for shape in shapes]
    sums = torch.cat(inputs, -1) @ layers.quantised(weights).T + bias.T
    actual = layers.grouped_layer(weights, bias, limits, *inputs)
    assert sums.abs().max() > 4
    assert_same_values_and_gradients(
        actual, layers.rounded_signed(sums) if limits else sums, leaves
    )


def test_the_scan_has_the_gradient_of_its_formula():
    torch.manual_seed(0)
    drives, state = (4 * torch.randn(2, 6, 3, 8)).requires_grad_(), torch.randn(2, 3, 4)
    (scanned, last), states = scan(drives, state), []
    for gate, new in (frame.chunk(2, -1) for frame in drives.unbind(1)):
        states.append(state := state + (0.5 + 0.5 * gate / (1 + gate**2).sqrt()) * (new - state))
    torch.testing.assert_close(last, state)
    assert_same_values_and_gradients(scanned, layers.rounded_signed(torch.stack(states, 1)), drives)


def test_a_step_in_bfloat16_has_nearly_the_gradient_of_one_in_float32(monkeypatch):
    model, gradients = random_model(SMALLEST), []
    inputs = (torch.randn(2, 20, examples.GROUPS, examples.INPUTS) / STEP).round() * STEP
    for dtype in (torch.float32, torch.bfloat16):
        monkeypatch.setattr("tools.suppressor.model.TRAINING_TYPE", dtype)
        outputs, _ = model(inputs, torch.zeros(2, model.state_size), 1)
        loss = sum((output - 1).square().mean() for output in outputs)
        gradients.append(torch.autograd.grad(loss, list(model.parameters())))
    assert not gradients[0][0].equal(gradients[1][0])
    for exact, rounded in zip(*gradients, strict=True):
        assert (rounded - exact).norm() < 0.15 * exact.norm()


def test_the_deep_filter_has_the_gradient_that_differences_show():
    torch.manual_seed(0)
    drives, change = torch.randn(2, 1, 4, 16, TAPS, 4)
    error, estimate, direction = torch.randn(3, 1, 4, examples.FRAME, dtype=torch.complex64)

    def loss(drives):
        return (weighted_sum(drives, error, estimate) * direction).real.sum()

    [gradient] = torch.autograd.grad(loss(drives.requires_grad_()), drives)
    slope = (loss(drives + 0.01 * change) - loss(drives - 0.01 * change)) / 0.02
    assert (gradient * change).sum().item() == pytest.approx(slope.item(), rel=0.01)


def test_targets_keep_the_voice_and_remove_the_echo():
    far, hiss = speech(2), noise(2, -70)
    far[RATE // 2 :] = 0
    near = np.r_[np.zeros(RATE, np.float32), noise(1, seed=1)]
    call = Call(far[:, None], echo(far, room()) + near + hiss, near, hiss)
    echoing, talking = examples.segments_of(call, settings(), shipped_weights())
    assert not echoing["near_kind"].any()
    assert (talking["near_kind"][2:] == NearKind.VOICE).all()
    assert talking["targets"][examples.KEEPING_NOISE :, 2:].mean() > 250
    assert echoing["targets"][examples.KEEPING_NOISE, 6:20].mean() < 150
    assert echoing["targets"][examples.REMOVING_NOISE].max() < 10


def test_the_inputs_of_the_network_do_not_depend_on_the_suppressor():
    """Training relies on this: it simulates with no suppression, and with zero weights."""
    far, near = speech(8), speech(8, seed=1)
    on_loudspeaker = np.arange(len(far)) > 4 * RATE
    call = Call(far[:, None], echo(far, room()) * on_loudspeaker + near, near, 0 * near)
    real = examples.segments_of(call, Settings(RATE), shipped_weights())
    simulated = examples.segments_of(
        call, examples.DEFAULT_SETTINGS, call_stream.smallest_weights()
    )
    np.testing.assert_array_equal(simulated["inputs"], real["inputs"])


def losses_with_open_gains(echo_db, near_kind=NearKind.SILENT):
    """Of a network that is sure of a voice, on nine frames with an echo of `echo_db` by band."""
    levels_db = torch.zeros(1, 6, 9, BANDS)
    levels_db[:, examples.NEAR], levels_db[:, examples.ECHO] = examples.LOWEST_POWER_DB, echo_db
    targets = ((levels_db - examples.LOWEST_POWER_DB) / examples.POWER_STEP_DB).unflatten(
        -1, (16, 4)
    )
    gains, voice = torch.full((1, 9, 16, 2, 4), 9.0), torch.full((1, 9), 9.0)
    return band_losses(gains, voice, targets, torch.full((1, 9), near_kind))


def test_one_loud_band_of_echo_costs_more_than_a_faint_echo_in_all():
    one_band = losses_with_open_gains(torch.where(torch.arange(BANDS) == 6, 30, -70))
    assert one_band["audible echo"] > 2 * losses_with_open_gains(0)["audible echo"]


@pytest.mark.parametrize(("near_db", "is_clear"), [(20, True), (0, False)])
def test_a_clear_band_that_is_wholly_removed_still_has_a_gradient(near_db, is_clear):
    levels_db = torch.zeros(1, 6, 9, 16, 4)
    levels_db[:, examples.NEAR, :, 3, 0] = near_db
    targets = (levels_db - examples.LOWEST_POWER_DB) / examples.POWER_STEP_DB

    def gradient(logit):
        gains = torch.full((1, 9, 16, 2, 4), logit, requires_grad=True)
        named = band_losses(gains, torch.zeros(1, 9), targets, torch.full((1, 9), NearKind.TONES))
        (named["clear bands, echo"] + named["clear bands, noise"]).backward()
        return gains.grad

    expected = torch.zeros(1, 9, 16, 2, 4, dtype=torch.bool)
    expected[:, :, 3, :, 0] = is_clear
    assert torch.equal(gradient(-30.0) < 0, expected)
    torch.testing.assert_close(gradient(-30.0), gradient(-5.0), rtol=0.01, atol=0)


def test_noise_and_tones_must_not_be_taken_for_a_voice():
    costs = {kind: losses_with_open_gains(0, kind)["voice"] for kind in NearKind}
    assert costs[NearKind.SILENT] > costs[NearKind.TONES] > 1
    assert max(costs[NearKind.VOICE], costs[NearKind.MUSIC]) < 0.001


@pytest.fixture
def tiny_whisper(tmp_path):
    """With random weights, so that nothing is downloaded."""
    torch.manual_seed(0)
    sizes = {"encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    config = transformers.WhisperConfig(d_model=24, init_std=0.2, **sizes)
    transformers.WhisperModel(config).save_pretrained(tmp_path / "whisper")
    return str(tmp_path / "whisper")


@pytest.mark.parametrize(("denoise", "low_latency"), [(False, False), (True, False), (False, True)])
def test_the_loss_is_on_the_signal_that_the_canceller_puts_out(denoise, low_latency, monkeypatch):
    monkeypatch.setattr("aec.stages.postfilter.comfort_noise._COMFORT_POWER_RATIO", 0.0)
    far, near, model = speech(1), speech(1, seed=1), random_model(Sizes())
    model.biases["expand"].data[-1] = -12  # no voice, under which the two differ by design
    call = Call(far[:, None], echo(far, room()) + near, near, 0 * near)
    options = settings(denoise=denoise, low_latency=low_latency)
    channel, network_outputs = Channel(options, pack_weights(model.export())), []
    network, out, error = channel.chain.network, [], []
    for mic_frame, far_frame in zip(frames(call.mic), frames(far), strict=True):
        out.append(channel.process(mic_frame[:, None], far_frame[:, None])[:, 0])
        error.append(channel.chain.guard.out.copy())
        network_outputs.append(np.r_[network.outputs[: VOICE + 1], network.taps])
    # The kernel's own outputs, taken back through their limiting functions, for four equal clips.
    gains, voice, taps = torch.tensor(np.array([network_outputs] * 4)).split(
        [VOICE, 1, TAPS * BANDS], 2
    )
    gains, taps = (x.unflatten(2, (-1, 4, 16)).permute(0, 1, 4, 2, 3) for x in (gains, taps))
    drives = taps / (TAP_LIMIT**2 - taps**2).sqrt()
    outputs = Outputs(gains.logit(), drives.contiguous(), voice[..., 0].logit())

    batch = make_batch([examples.segments_of(call, options, shipped_weights())[0]] * 4)
    scale = np.std(error) / batch.sounds[0, 0].float().numpy().std()
    expected, untapped = (
        suppressed(x, batch)[0 if denoise else 1].numpy()[RATE // 2 :] * scale
        for x in (outputs, outputs._replace(taps=0 * outputs.taps))
    )
    # The first half second is left out: nothing is suppressed until the far end has been detected.
    actual = np.concatenate(out)[options.latency + RATE // 2 :]
    count = min(len(actual), len(expected))
    assert (actual[:count] - expected[:count]).std() < (untapped - expected).std() / 100


def test_the_output_losses_are_least_for_gains_that_keep_the_voice_and_no_more(tiny_whisper):
    near, hiss = speech(1), noise(1, -20)
    near[RATE // 2 :] = hiss[: RATE // 2 + 160] = 0
    segments = np.zeros(8, examples.SEGMENT)
    segments["near_kind"], segments["sounds"] = NearKind.VOICE, [near + hiss, near, 0 * near]
    segments["error"] = examples.analysed(near + hiss, low_latency=False)
    batch, speech_loss = make_batch(segments), SpeechLoss(tiny_whisper)
    opened = torch.full((8, 100, 16, 2, 4), 9.0)
    right = torch.cat([opened[:, :51], -opened[:, 51:]], 1)
    taps, voice = torch.zeros(8, 100, 16, TAPS, 4), torch.zeros(8, 100)
    best, leaking, muted = (
        output_losses(Outputs(gains, taps, voice), batch, speech_loss)
        for gains in (right, opened, -opened)
    )
    for name in ("spectrum", "speech"):
        assert best[name] < min(leaking[name], muted[name]) / 10
    assert best["attenuation"] < muted["attenuation"] / 100


def test_each_call_is_simulated_once_and_used_once_in_order(monkeypatch):
    simulated, seen = [], Counter()
    monkeypatch.setattr(call_stream, "make_batch", lambda segments, octaves: segments)

    def simulate(number):
        simulated.append(number)
        return [(number, index) for index in range(3)]

    stream = call_stream.CallStream(simulate, 0, call_stream.Position(1))
    for step in range(600):
        segments, states = stream.draw(step)
        indices = torch.tensor([[index] for _, index in segments])
        assert ((states == indices) | (indices == 0)).all()
        stream.keep_state(indices + 1)
        seen.update(segments)
    assert len(simulated) == len(set(simulated)) > 600
    assert {seen[number, index] for number in range(600) for index in range(3)} == {1}


def test_the_learning_rate_does_not_depend_on_the_length_of_a_run_until_its_decay():
    short, long = (Schedule(steps, 1000, 1.0).learning_rate_at for steps in (1000, 5000))
    assert [short(step) for step in range(1, 202)] == pytest.approx(
        [long(x) for x in range(1, 202)]
    )
    assert [short(step) for step in (50, 100, 601, 1000)] == pytest.approx([0.5, 1, 0.5, 1 / 800])
    assert [short(step) for step in (1001, 1500)] == pytest.approx([0.0025, 0.25 * 501 / 800])


def command(*words, exit_code=0):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def test_a_run_that_moves_with_its_checkpoint_ends_with_the_same_weights(
    tmp_path, corpus_folder, tiny_whisper, monkeypatch
):
    # Few and short calls, so that some end, and others begin, after the run has resumed.
    for name, value in {"BATCH_CLIPS": 6, "_SLOTS": 7, "_CALL_SECONDS": (4, 4, 4, 4)}.items():
        monkeypatch.setattr(call_stream, name, value)
    monkeypatch.setattr("tools.suppressor.loss._VALIDATION_CALL_SECONDS", 4)
    whole, first, second, third = (tmp_path / name for name in "abcd")
    options = "--whisper", tiny_whisper, "--validation-calls", 1
    recipe = "--steps", 4, "--tuning-steps", 2, "--seed", 3
    printed = command("train", corpus_folder, whole, *options, *recipe)
    assert "step 6: validation loss" in printed
    assert "shipped weights" in printed
    assert "nan" not in printed

    command("train", corpus_folder, first, *options, *recipe, "--stop-at", 3)
    for old, new, stop in ((first, second, 5), (second, third, 9)):
        new.mkdir()
        shutil.copy(old / "checkpoint.pt", new)
        command("train", corpus_folder, new, *options, "--stop-at", stop)
    command("export", third / "checkpoint.pt", tmp_path / "exported.npz")
    with np.load(whole / "weights.npz") as expected, np.load(tmp_path / "exported.npz") as resumed:
        np.testing.assert_equal(dict(resumed), dict(expected))
        assert pack_weights(resumed).encode.bias.shape == (Sizes().hidden, 16)
    early, late = (read_weights(work / "weights.npz").weights for work in (first, third))
    assert not any(early[name].equal(late[name]) for name in early)
    assert (third / "checkpoint.pt").stat().st_size < 5e6

    assert "6 steps done" in command("progress", third / "checkpoint.pt")
    compared = command("compare", corpus_folder, third, third / "weights.npz", *options[2:])
    assert all(line.split(": ")[1] in printed for line in compared.splitlines())


def test_a_second_process_simulates_the_same_calls(tmp_path, corpus_folder):
    simulate, here = call_stream.simulator(Corpus(corpus_folder, tmp_path), 3), []
    with prefetching(lambda n: here.append(n) or simulate(n), corpus_folder, tmp_path, 3) as fetch:
        calls = {number: fetch(number) for number in range(4)}
    assert len(here) < len(calls)
    for number, call in calls.items():
        np.testing.assert_array_equal(call, simulate(number))


def test_the_tuned_weights_are_mixed_with_the_untuned():
    run = Run(Schedule(steps=1, tuning_steps=1, learning_rate=1.0), 0)
    biases = []
    for _ in range(2):
        run.step(torch.stack([values.sum() for values in run.model.parameters()]).sum())
        biases.append(run.model.biases["gains"].detach().clone())
    assert not biases[0].equal(biases[1])
    np.testing.assert_allclose(run.export()["gains_bias"], 0.3 * biases[0] + 0.7 * biases[1], 1e-5)


def test_a_step_with_a_gradient_that_is_not_finite_is_skipped():
    run = Run(Schedule(), 0)
    before = run.model.export()
    with pytest.warns(UserWarning, match="step 1 is skipped"):
        run.step(run.model.biases["gains"].sum() * np.nan)
    np.testing.assert_equal(run.model.export(), before)


def test_a_wrong_checkpoint_or_schedule_gets_one_line(tmp_path, corpus_folder):
    run, checkpoint = Run(Schedule(), 0), tmp_path / "checkpoint.pt"
    run.steps_done = 10
    run.save(checkpoint)
    for option, clue in (("--steps=5", "has done 10 steps"), ("--seed=1", "has seed 0")):
        assert clue in command("train", corpus_folder, tmp_path, option, exit_code=1)
    checkpoint.write_bytes(checkpoint.read_bytes()[:1000])
    assert "is damaged" in command("progress", checkpoint, exit_code=1)
