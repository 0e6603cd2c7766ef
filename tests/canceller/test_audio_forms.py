"""Every form of audio gives the same samples, and comes back in its own form."""

import array
import copy
import ctypes

import cffi
import numpy as np
import pytest

import aec
from tests.signals import RATE, echo, room, run, speech

FAR = speech(0.5)
MIC = echo(FAR, room())


def as_int16(signal):
    return np.rint(signal * 32768).astype(np.int16)


def as_int32(signal):
    return as_int16(signal).astype(np.int32) << 16


def clean(mic, far, **options):
    return aec.EchoCanceller(RATE, **options).process(mic, far)


def cffi_buffer(samples):
    """What a raw stream of sounddevice hands to its callback."""
    ffi = cffi.FFI()
    return ffi.buffer(ffi.new("char[]", samples.tobytes()), samples.nbytes)


class Tensor:
    def __init__(self, samples):
        self.samples = samples

    def __array__(self, dtype=None, copy=None):
        return self.samples


@pytest.mark.parametrize(
    "form",
    [
        lambda s: s.astype(np.float64),
        lambda s: s.astype(">f4"),
        lambda s: s[:, None],
        lambda s: np.c_[s, s][:, 0],
        lambda s: np.frombuffer(s.tobytes(), np.float32),
    ],
    ids=["float64", "big-endian", "column", "strided", "read-only"],
)
def test_the_output_has_the_form_of_the_mic_and_inputs_are_unchanged(form):
    mic, far = form(MIC), form(FAR)
    out = clean(mic, far)
    assert (out.dtype, out.shape) == (mic.dtype, mic.shape)
    np.testing.assert_array_equal(out.ravel(), clean(MIC, FAR))
    np.testing.assert_array_equal([mic.ravel(), far.ravel()], [MIC, FAR])


@pytest.mark.parametrize(("convert", "scale"), [(as_int16, 2**15), (as_int32, 2**31)])
def test_integers_agree_with_float(convert, scale):
    mic, far = convert(MIC), convert(FAR)
    expected = np.rint(clean(mic / scale, far / scale) * scale).astype(mic.dtype)
    np.testing.assert_array_equal(clean(mic, far), expected, strict=True)


@pytest.mark.parametrize("dtype", [np.int16, np.int32])
def test_integers_saturate_and_never_wrap(dtype):
    lowest, highest = np.iinfo(dtype).min, np.iinfo(dtype).max
    step = np.repeat(np.array([lowest, highest], dtype), RATE)
    out = run(aec.EchoCanceller(RATE, suppress=False), step, 0 * step)
    assert np.all(out[RATE : RATE + 100] == highest)


# The samples' type, how a NumPy array of them becomes the form, and the type of the result.
FLAT_FORMS = {
    "bytes": (as_int16, lambda s: s.tobytes(), bytes),
    "bytearray": (as_int16, lambda s: bytearray(s.tobytes()), bytes),
    "cffi buffer": (as_int16, cffi_buffer, bytes),
    "memoryview of bytes": (as_int16, lambda s: memoryview(s.tobytes()), bytes),
    "memoryview of int16": (as_int16, lambda s: memoryview(s.ravel()), bytes),
    "strided memoryview": (as_int16, lambda s: memoryview(s.ravel().repeat(2))[::2], bytes),
    "ctypes array": (as_int16, lambda s: (ctypes.c_int16 * s.size)(*s.ravel()), bytes),
    "cffi buffer of floats": (
        np.float32,
        lambda s: memoryview(cffi_buffer(s)).cast("f"),
        memoryview,
    ),
    "array of int16": (as_int16, lambda s: array.array("h", s.tobytes()), array.array),
    "array of int32": (as_int32, lambda s: array.array("i", s.tobytes()), array.array),
    "array of floats": (np.float32, lambda s: array.array("f", s.tobytes()), array.array),
    "list of integers": (as_int16, lambda s: s.ravel().tolist(), list),
    "tuple of floats": (np.float64, lambda s: tuple(s.ravel().tolist()), list),
}


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("name", FLAT_FORMS)
def test_a_flat_form_is_interleaved_and_agrees_with_an_array(name, channels):
    convert, form, result_type = FLAT_FORMS[name]
    mic, far = (convert(np.c_[s, s[::-1]][:, :channels]) for s in (MIC, FAR))
    expected = clean(mic, far, far_channels=channels)
    out = clean(form(mic), form(far), mic_channels=channels, far_channels=channels)
    assert type(out) is result_type
    samples = np.frombuffer(out, mic.dtype) if result_type is bytes else np.array(out)
    np.testing.assert_array_equal(samples, expected.ravel())
    assert len(clean(form(mic[:0]), form(far[:0]))) == 0


@pytest.mark.parametrize("form", [np.ndarray.tolist, memoryview, Tensor])
def test_a_form_with_rows_needs_no_channel_count(form):
    mic = np.c_[MIC, MIC[::-1]]
    np.testing.assert_array_equal(clean(form(mic), FAR), clean(mic, FAR))


def test_declared_microphones_are_kept_by_reset_and_enforced():
    canceller = aec.EchoCanceller(RATE, mic_channels=2)
    canceller.reset()
    assert len(canceller.process(bytes(8), bytes(4))) == 8
    with pytest.raises(ValueError, match="2 interleaved channels"):
        canceller.process(bytes(6))
    with pytest.raises(ValueError, match="as mic_channels says"):
        canceller.process(MIC)
    with pytest.raises(ValueError, match="as mic_channels says"):
        clean(np.c_[MIC, MIC], FAR, mic_channels=1)


@pytest.mark.parametrize(
    ("mic", "cause"),
    [
        (None, "not NoneType"),
        ("text", "not str"),
        (0.5, "not float"),
        (["a"], "float32, float64, int16 or int32"),
        ([[0.0], [0.0, 0.0]], "same number of channels"),
        ([2**20], "int32 array"),
        (b"odd", "multiple of 2 bytes"),
        (array.array("q", [1]), "not int64"),
        (np.zeros(4, np.uint8), "not uint8"),
    ],
)
def test_what_is_not_audio_is_refused_with_the_cause(mic, cause):
    with pytest.raises((TypeError, ValueError), match=f"^mic .*{cause}"):
        aec.EchoCanceller(RATE).process(mic)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_has_a_far_queue_of_its_own(duplicate):
    canceller = aec.EchoCanceller(RATE)
    canceller.feed_far(FAR)
    twin, expected = duplicate(canceller), clean(MIC, FAR)
    np.testing.assert_array_equal(canceller.process(MIC), expected)
    np.testing.assert_array_equal(twin.process(MIC), expected)


def test_repeated_float32_chunks_give_the_same_samples_as_any_other_form():
    plain, column = aec.EchoCanceller(RATE), aec.EchoCanceller(RATE)
    edges = np.cumsum([160] * 20 + [77] * 20 + [0, 0, 160, 160])
    chunks = list(zip(np.split(MIC, edges), np.split(FAR, edges), strict=True))
    outputs = [plain.process(mic, far) for mic, far in chunks]
    for out, (mic, far) in zip(outputs, chunks, strict=True):
        np.testing.assert_array_equal(out, column.process(mic[:, None], far)[:, 0], strict=True)


@pytest.mark.parametrize(
    ("first_mic", "first_far", "far", "cause"),
    [
        (MIC[:160], FAR[:160], FAR[:1], "far must be as long"),
        (MIC[:320].reshape(-1, 2), FAR[:160], FAR[:160], "mic must have 2"),
        (MIC[:160], FAR[:320].reshape(-1, 2), FAR[:160], "far must have 2"),
    ],
)
def test_a_later_chunk_of_the_same_length_is_still_checked(first_mic, first_far, far, cause):
    canceller = aec.EchoCanceller(RATE, far_channels=first_far.ndim)
    canceller.process(first_mic, first_far)
    with pytest.raises(ValueError, match=cause):
        canceller.process(MIC[:160], far)
