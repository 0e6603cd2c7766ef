"""The figures in docs/paper.md that no experiment gives: python -m tools.figures.paper"""

import statistics
import time
from collections.abc import Callable

import click
import numpy as np

import aec
from aec import lab
from aec.lab import theory

_FORMS: tuple[theory.Form, ...] = ("printed", "corrected")
_GAMMA = 1.4
_FAINT_VARIANCE = 1e-8
_STEPS = (5, 8, 9.7)
_RUNS = 100
_TAPS = (9, 512)
_SAMPLES = 20_000
_REPEATS = 5


@click.command()
def main() -> None:
    """Print the checks of the paper's Hessian and bounds, and the speed beside padasip's NLMS."""
    _print_theory()
    try:
        _print_speed()
    except ImportError as error:
        raise click.ClickException(f'{error}; run: pip install ".[benchmark]"') from error


def _print_theory() -> None:
    usual = lab.Scenario()
    for gamma in (_GAMMA, 0.5):
        printed, corrected = (
            usual.path @ theory.hessian(usual, gamma=gamma, form=form) @ usual.path
            for form in _FORMS
        )
        excess = printed / corrected - 1
        click.echo(f"Hessian along the path at γ = {gamma}: printed is {100 * excess:.0f} % larger")
    mean, safe = theory.mean_step_bound(usual, gamma=_GAMMA), theory.safe_step(usual, gamma=_GAMMA)
    click.echo(f"Corrected mean bound: {mean / safe:.0f} times the safe step")

    faint = lab.Noise(variance=_FAINT_VARIANCE)
    quiet = lab.Scenario(input_noise=faint, output_noise=faint)
    for form in _FORMS:
        bound = theory.mean_square_step_bound(quiet, gamma=_GAMMA, form=form)
        click.echo(f"Mean-square bound in faint noise, {form}: {bound:.2f}")
    filters = {f"{mu:g}": aec.TACLDM(quiet.taps, mu=mu, gamma=_GAMMA) for mu in _STEPS}
    for step, curve in lab.compare(quiet, filters, runs=_RUNS, match=None).items():
        click.echo(f"NMSD at μ = {step}: {curve.final_db:.0f} dB")


def _print_speed() -> None:
    import padasip

    x, d = np.random.default_rng(0).standard_normal((2, _SAMPLES))
    click.echo("| Taps | `aec.TACLDM` | NLMS of padasip |\n|---|---|---|")
    for taps in _TAPS:
        history = np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(taps - 1), x], taps)
        ours = _millions_per_s(aec.TACLDM(taps).update, x, d)
        theirs = _millions_per_s(padasip.filters.FilterNLMS(taps, w="zeros").run, d, history)
        click.echo(f"| {taps} | {ours:.1f} | {theirs:.2f} |")


def _millions_per_s(run: Callable[..., object], *signals: np.ndarray) -> float:
    times_s = []
    for _ in range(_REPEATS + 1):  # the first run may compile
        start_s = time.process_time()
        run(*signals)
        times_s.append(time.process_time() - start_s)
    return _SAMPLES / statistics.median(times_s[1:]) / 1e6


if __name__ == "__main__":
    main()
