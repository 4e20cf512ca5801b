"""SPOD of a convecting field with a known spectrum, by dtwowin and by PySPOD (`pip install pyspod`).

python tests/benchmarks/modes.py
"""

import contextlib
import io
import tempfile

import numpy as np
import scipy.signal
from pyspod.spod.standard import Standard

import dtwowin

POINTS, SAMPLES, CROSSING, NOISE, POLE = 16, 2**16, 4, 0.5, 0.7


def convecting_field():
    """Red noise that takes `CROSSING` samples from one point to the next, and white noise at each."""
    generator = np.random.default_rng(0)
    source = scipy.signal.lfilter([1], [1, -POLE], generator.standard_normal(SAMPLES + 1000))
    pattern = [source[1000 - CROSSING * point :][:SAMPLES] for point in range(POINTS)]
    return pattern + NOISE * generator.standard_normal((POINTS, SAMPLES))


def errors(frequency, eigenvalue, mode):
    """The leading eigenvalue's mean and root-mean-square error, and the mean of one less the modes' MAC."""
    truth = 2 * (POINTS / abs(1 - POLE * np.exp(-2j * np.pi * frequency)) ** 2 + NOISE**2)
    wave = np.exp(-2j * np.pi * np.outer(frequency, CROSSING * np.arange(POINTS)))
    error, mac = (eigenvalue / truth - 1)[1:-1], (abs((mode * wave.conj()).sum(axis=1)) ** 2 / POINTS)[1:-1]
    return f"{error.mean():+.1%} | {np.sqrt((error**2).mean()):.1%} | {1 - mac.mean():.1e}"


def by_dtwowin(field, **options):
    result = dtwowin.spod(field, n_modes=1, **options).sel(mode=0)
    return result.frequency.values, result.eigenvalues.values, result.modes.values


def by_pyspod(field, length):
    """Its eigenvalues are powers, under a symmetric Hamming window."""
    window = np.hamming(length)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        settings = {"time_step": 1, "n_space_dims": 1, "n_variables": 1, "n_dft": length, "overlap": 50}
        settings |= {"mean_type": "longtime", "n_modes_save": 1, "savedir": folder}
        fitted = Standard(settings).fit([field.T[..., None].copy()])
        modes = [fitted.get_modes_at_freq(index).ravel() for index in range(length // 2 + 1)]
    return (
        np.fft.rfftfreq(length),
        fitted.eigs[:, 0].real * window.sum() ** 2 / (window @ window),
        np.array(modes),
    )


def main():
    field = convecting_field()
    print("| Estimate | Mean error | RMS error | 1 - MAC |\n|---|---|---|---|")
    print(f"| dtwowin, defaults | {errors(*by_dtwowin(field))} |")
    gaps = []
    for length in (128, 256, 512, 1024):
        theirs, ours = (
            by_pyspod(field, length),
            by_dtwowin(field, method=dtwowin.Welch(length, np.hamming(length))),
        )
        print(f"| PySPOD, blocks of {length} | {errors(*theirs)} |")
        gaps += [
            abs(ours[1] / theirs[1] - 1).max(),
            (1 - abs((ours[2] * theirs[2].conj()).sum(axis=1))).max(),
        ]
    print(
        "\nWith method=Welch and PySPOD's window, eigenvalues and modes agree with it within "
        f"{max(gaps):.0e}."
    )
    assert max(gaps) < 1e-6


if __name__ == "__main__":
    main()
