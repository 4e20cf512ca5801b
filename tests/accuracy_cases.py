"""Signals with known spectra, and the errors of the default and of the best Welch on them."""

from functools import partial

import numpy as np
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view
from references import filter_psd, filtered, noise, one_sided, paper_signals, paper_spectrum, relative_error

import dtwowin

NFFT = 2**14
FREQUENCIES = np.fft.rfftfreq(NFFT)
WELCH_LENGTHS = [2**power for power in range(4, 15)]
FLOOR = 1e-11  # 110 dB below the peak

AUTOREGRESSIONS = {
    "AR(1)": [1, -0.9],
    "AR(2)": [1, -0.75, 0.5],
    "AR(2), resonant": [1, -1.8, 0.95],
    "AR(4)": [1, -2.7607, 3.8106, -2.6535, 0.9238],
}


def _gain(sos, frequencies):
    return abs(scipy.signal.sosfreqz(sos, frequencies, fs=1)[1]) ** 2


LOW_PASSES = {
    "Butterworth": partial(_gain, scipy.signal.butter(8, 0.1, fs=1, output="sos")),
    "Chebyshev": partial(_gain, scipy.signal.cheby1(8, 1, 0.1, fs=1, output="sos")),
    "Turbulence": lambda f: (1 + (f / 0.005) ** 2) ** (-5 / 6) * np.exp(-f / 0.015),
}


def _butterworth(order, edges, kind, floor):
    sos = scipy.signal.butter(order, edges, kind, fs=1, output="sos")
    return lambda frequencies: _gain(sos, frequencies) + floor


OTHER_SPECTRA = {
    "High-pass, 80 dB": _butterworth(6, 0.1, "highpass", 1e-8),
    "Band-pass, 70 dB": _butterworth(4, [0.1, 0.12], "bandpass", 1e-7),
    "Narrow low-pass, 100 dB": _butterworth(4, 0.005, "lowpass", 1e-10),
    "Brick wall, 60 dB": lambda f: (f < 0.2) + 1e-6,
    "Notch": _butterworth(2, [0.1, 0.11], "bandstop", 1e-4),
    "Pink noise": lambda f: 1 / (f + 1e-4),
    "An echo after 150 samples": lambda f: abs(1 + 0.7 * np.exp(-2j * np.pi * 150 * f)) ** 2,
}


def shaped_noise(power, samples, seed):
    """A stretch of a longer periodic signal, so that its ends do not meet."""
    white = np.fft.rfft(noise(2 * samples, seed))
    return np.fft.irfft(white * np.sqrt(power(np.fft.rfftfreq(2 * samples))))[:samples]


def hann_welch(x, y, length):
    """`scipy.signal.csd(y, x, nperseg=length, nfft=NFFT, detrend=False)`, in a fraction of its time."""
    window = scipy.signal.get_window("hann", length)
    left, right = (
        np.fft.rfft(sliding_window_view(v, length)[:: length // 2] * window, 2 * length) for v in (x, y)
    )
    lags = np.fft.irfft((left * right.conj()).mean(axis=0)) / (window @ window)
    padded = np.concatenate([lags[:length], np.zeros(2 * (NFFT - length)), lags[length:]])
    return one_sided(np.fft.rfft(padded)[::2], FREQUENCIES)


def errors(x, y, truth, error, fs=1):
    """The default's error, the least of Hann Welch's, the length that gave it, and the default's result."""
    ours = dtwowin.csd(x, y, fs=fs, nfft=NFFT)
    x, y = (np.asarray(values, float) - np.mean(values, dtype=float) for values in (x, x if y is None else y))
    theirs = {
        length: error(hann_welch(x, y, length) / fs, truth) for length in WELCH_LENGTHS if length <= x.size
    }
    best = min(theirs, key=theirs.get)
    return error(ours.values, truth), theirs[best], best, ours


def percentile_error(found, truth):
    return np.percentile(abs(found / truth - 1), 95)


def paper_case(samples, seed):
    return errors(*paper_signals(samples, seed), paper_spectrum(100 * FREQUENCIES), relative_error, 100)


def autoregression_case(name, samples, seed):
    a = AUTOREGRESSIONS[name]
    return errors(filtered([1], a, samples, seed), None, filter_psd([1], a, FREQUENCIES), relative_error)


def low_pass_case(name, dtype, samples, seed):
    def power(frequencies):
        return LOW_PASSES[name](frequencies) + FLOOR

    x = shaped_noise(power, samples, seed).astype(dtype)
    return errors(x, None, one_sided(power(FREQUENCIES), FREQUENCIES), percentile_error)


def other_case(name, samples, seed):
    power = OTHER_SPECTRA[name]
    truth = one_sided(power(FREQUENCIES), FREQUENCIES)
    return errors(shaped_noise(power, samples, seed), None, truth, percentile_error)


def false_alarm_rate(runs, **options):
    x, y = (
        scipy.signal.lfilter([1], [1, -0.95], noise((runs, 16384 + 500), seed))[:, 500:] for seed in (1, 2)
    )
    return float(dtwowin.estimate(x, y, max_lag=100, **options).in_omega.any("lag").mean())


def coverage(runs, auto, pole=0.8, samples=16384, **options):
    """How often 1.96 standard errors cover the true correlation, and the true spectrum."""
    x = scipy.signal.lfilter([1], [1, -pole], noise((runs, samples + 500), 3))
    x, y = x[:, 500:], x[:, 495:-5] + noise((runs, samples), 4)
    result = dtwowin.estimate(x, None if auto else y, max_lag=100, **options)
    shift, frequency = 0 if auto else 5, result.frequency.values
    correlation = pole ** abs(result.lag + shift) / (1 - pole**2)
    spectrum = filter_psd([1], [1, -pole], frequency) * np.exp(2j * np.pi * frequency * shift)
    inside = abs(result.lag + shift) <= 20
    # A complex error of a given root mean square stays within 1.73 of it 95% of the time, if it is circular.
    reach = 1.96 if auto else 1.73
    return (
        float((abs(result.correlation - correlation) < 1.96 * result.correlation_stderr)[:, inside].mean()),
        float((abs(result.csd - spectrum) < reach * result.csd_stderr).mean()),
    )
