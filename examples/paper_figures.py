"""Redraw the figures of E. Martini, "Unbiased two-windows approach for Welch's method", arXiv:2207.12159.

The signals are white noise through a triangle of half-width 0.15, and the same 0.3 later. A "block" is
one unit of time, or 100 samples. Errors are L2 norms relative to that of the truth.
"""

import argparse
import io
import warnings
from pathlib import Path

import numpy as np
import scipy.signal
import scipy.stats
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import dtwowin
from dtwowin import Rectangular, Smooth, Welch

FS, DELAY, HALF_WIDTH, OMEGA, NFFT = 100, 0.3, 0.15, (-0.6, 0.0), 4096
APPROACHES = {
    "(i) Welch": {"method": Welch(1, "boxcar", overlap=0)},
    "(ii) shifted Welch": {"method": Welch(1, "boxcar", overlap=0, shift=-DELAY)},
    "(iii) two windows, rectangular": {"method": Rectangular(1), "omega": OMEGA},
    "(iv) two windows, smooth": {"method": Smooth(1), "omega": OMEGA},
}
TRUTH = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "truth", "zorder": 3}
SHADE = {"color": "0.9", "zorder": 0}


def triangle(fs):
    half = round(HALF_WIDTH * fs)
    shape = 1 - abs(np.arange(-half, half + 1)) / half
    return shape / np.linalg.norm(shape)


def signals(samples, seed=0):
    kernel, delay = triangle(FS), round(DELAY * FS)
    noise = np.random.default_rng(seed).standard_normal(samples + delay + kernel.size - 1)
    filtered = scipy.signal.oaconvolve(noise, kernel, "valid")
    return filtered[delay:], filtered[:-delay]


def true_correlation(fs=FS):
    kernel = triangle(fs)
    lags = np.arange(1 - kernel.size, kernel.size) / fs - DELAY
    return xr.DataArray(np.correlate(kernel, kernel, "full"), {"lag": lags}, "lag")


def true_spectrum(frequencies):
    """Two-sided."""
    truth = true_correlation()
    return np.exp(-2j * np.pi * np.outer(frequencies, truth.lag)) @ truth.values / FS


def relative_bias(method, omega=None, fs=FS):
    truth = true_correlation(fs)
    return dtwowin.bias_norm(truth, method, omega) / np.sqrt(float((truth**2).sum()) / fs)


def measured_errors(settings, lengths, repeats):
    """For each setting, the spectrum's root-mean-square error over fresh records of each length."""
    truth = true_spectrum(np.fft.fftshift(np.fft.fftfreq(NFFT, 1 / FS)))
    errors = {name: np.zeros(len(lengths)) for name in settings}
    for index, length in enumerate(lengths):
        for repeat in range(repeats):
            x, y = signals(length, seed=(length, repeat))
            for name, options in settings.items():
                estimate = dtwowin.csd(x, y, fs=FS, nfft=NFFT, onesided=False, **options)
                errors[name][index] += np.linalg.norm(estimate.values - truth) ** 2 / repeats
    return {name: np.sqrt(squares) / np.linalg.norm(truth) for name, squares in errors.items()}


def new_figure(rows=1, columns=1, height=3.4, width=7.6, **sharing):
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def legend_below(figure, ax, columns):
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False)
    return figure


def welch_super_windows(quick):
    figure, ax = new_figure(height=3)
    for name, window in (("rectangular window", "boxcar"), ("Hann window", "hann")):
        Welch(1, window).super_window(fs=FS).twowin.plot(ax=ax, label=name)
    ax.set_title("Welch's super-window is 1 at lag zero only (length 1)")
    return figure


def window_pairs(quick):
    figure, axes = new_figure(2, 3, height=4.4, sharex=True, sharey=True)
    for (above, below), length in zip(axes.T, (0.5, 1, 2), strict=True):
        methods = {"rectangular": (Rectangular(length), "-"), "smooth": (Smooth(length, 0.5, 0.5), "--")}
        for name, (method, style) in methods.items():
            pair = method.windows(OMEGA, fs=FS).isel(pair=0)
            time = pair.time - length / 2
            if name == "rectangular":
                above.fill_between(time, pair.w_l, color="C1", alpha=0.5, linewidth=0, label="$w_l$")
            above.plot(time, pair.w_r / pair.w_r.max(), "C0" + style, label=f"$w_r$ and $W$, {name}")
            below.plot(pair.lag, pair.super_window, "C0" + style)
        below.axvspan(*OMEGA, **SHADE)
        above.set(title=f"L = {length}", xlabel="time from the block's centre")
        below.set(xlabel="lag (Omega in grey)")
    axes[0, 0].set_ylabel("windows, scaled")
    axes[1, 0].set_ylabel("super-window $W$")
    return legend_below(figure, axes[0, 0], 3)


def super_window_spectra(quick):
    figure, ax = new_figure()
    methods = {"rectangular": Rectangular(1)}
    methods |= {f"smooth, delta2 = {delta2}": Smooth(1, 0.5, delta2) for delta2 in (0.25, 1, 4)}
    for (name, method), colour in zip(methods.items(), ("0.6", "C0", "C1", "C2"), strict=True):
        spectrum = abs(method.super_window_spectrum(OMEGA, fs=1000)).sel(frequency=slice(0, 40))
        peaks = np.r_[0, scipy.signal.find_peaks(spectrum.values)[0]]
        ax.semilogy(spectrum.frequency, spectrum, color=colour, linewidth=0.4, alpha=0.3)
        envelope = np.maximum.accumulate(spectrum.values[peaks][::-1])[::-1]
        ax.semilogy(spectrum.frequency[peaks], envelope, color=colour, label=name)
    ax.set(xlim=(0, 35), ylim=(1e-11, 10), xlabel="frequency", ylabel="magnitude, and its envelope")
    ax.set_title("Spectra of the super-windows (L = 1, delta1 = 0.5)")
    return legend_below(figure, ax, 4)


def blocks(quick):
    figure, axes = new_figure(2, 3, height=3.2, sharex=True, sharey=True)
    methods = {"Welch, Hann": Welch(2), "Rectangular pair": Rectangular(1), "Smooth pair": Smooth(1)}
    for (above, below), (name, method) in zip(axes.T, methods.items(), strict=True):
        pair = method.windows(OMEGA, fs=FS).isel(pair=0)
        for block in range(3):
            for ax, window in ((above, pair.w_l), (below, pair.w_r)):
                time, height = pair.time + block, window / window.max()  # each method hops by 1
                ax.fill_between(time, height, color=f"C{block}", alpha=0.3, linewidth=0)
                ax.plot(time, height.where(height.rolling(time=3, center=True, min_periods=1).max() > 0))
        above.set_title(name)
        below.set(xlabel="time", yticks=[0, 1])
    axes[0, 0].set_ylabel("blocks of x")
    axes[1, 0].set_ylabel("blocks of y")
    figure.supxlabel("Blocks of one colour are transformed, multiplied and averaged", fontsize="medium")
    return figure


def several_intervals(quick):
    figure, axes = new_figure(2, 2, height=4.6, sharex=True, sharey=True)
    gaps = {"(a) far apart": 3, "(b) tails overlap": 1.5, "(c) one plateau": 1, "(d) above 1: biased": 0.4}
    method, lags = Rectangular(1), np.arange(-350, 351) / FS
    for ax, (title, gap) in zip(axes.flat, gaps.items(), strict=True):
        omega = [(-gap / 2 - 0.6, -gap / 2), (gap / 2, gap / 2 + 0.6)]
        windows = [method.super_window(one, fs=FS) for one in (*omega, omega)]
        first, second, merged = (np.interp(lags, window.lag, window) for window in windows)
        ax.plot(lags, merged, color="C0", linewidth=5, alpha=0.35, label="dtwowin, given both")
        ax.plot(lags, first + second, color="C3", label="sum of two pairs")
        ax.plot(lags, np.c_[first, second], ":", color="black", linewidth=1, label=["each pair", None])
        for interval in omega:
            ax.axvspan(*interval, **SHADE)
        ax.set(title=title, xlabel="lag (Omega in grey)", ylabel="super-window")
        ax.label_outer()
    return legend_below(figure, axes[0, 0], 3)


def approaches(quick):
    figure, ax = new_figure(height=3.8)
    for name, options in APPROACHES.items():
        window = options["method"].super_window(OMEGA, fs=FS)
        ax.plot(window.lag, window, "--" if "omega" in options else "-", label=name)
    truth = true_correlation()
    ax.fill_between(truth.lag, truth, color="0.8", linewidth=0, label="correlation")
    ax.set(xlabel="lag", ylabel="super-window", title="Only two windows are flat over the correlation")
    return legend_below(figure, ax, 3)


def bias_against_length(quick):
    figure, ax = new_figure(height=4)
    fs = 1000  # fine enough to stand for the paper's integrals
    cases = {
        "(i) Welch": lambda length: (Welch(length, "boxcar"), None),
        "(ii) shifted Welch": lambda length: (Welch(length, "boxcar", shift=-DELAY), None),
        "(iii) Omega 50% short": lambda length: (Rectangular(length), (-0.45, -0.15)),
        "(iii) Omega 20% short": lambda length: (Rectangular(length), (-0.54, -0.06)),
        "(iii) whole Omega": lambda length: (Rectangular(length), OMEGA),
    }
    lengths = [0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1, 2, 5, 10, 20]
    biases = {name: [relative_bias(*case(length), fs) for length in lengths] for name, case in cases.items()}
    print("Relative bias at length 1")
    for name, bias in biases.items():
        print(f"  {name}: {bias[lengths.index(1)]:.4g}")
        if max(bias) > 0:
            ax.loglog(lengths, bias, label=name)
    ax.set(xlabel="window length", ylabel="relative bias", title="With the whole Omega the bias is zero")
    return legend_below(figure, ax, 2)


def correlation_estimates(quick):
    figure, axes = new_figure(1, 2, height=3.6, sharey=True)
    truth = true_correlation()
    for ax, name in zip(axes, APPROACHES, strict=False):
        for count in (100, 10_000):
            with warnings.catch_warnings():  # that Welch's window cuts the correlation is the point here
                warnings.filterwarnings("ignore", "Omega did not close")
                result = dtwowin.estimate(*signals(count * FS), fs=FS, **APPROACHES[name])
            with_deviation(ax, result, f"{count:,} blocks")
        ax.plot(truth.lag, truth, **TRUTH)
        ax.set(xlim=(-0.8, 0.2), title=name, xlabel="lag")
    axes[0].set_ylabel("correlation ± one standard error")
    return legend_below(figure, axes[0], 3)


def with_deviation(ax, result, label):
    mean, error = result.correlation, result.correlation_stderr
    (line,) = ax.plot(result.lag, mean, label=label)
    ax.fill_between(result.lag, mean - error, mean + error, color=line.get_color(), alpha=0.3, linewidth=0)


def error_against_samples(quick):
    figure, ax = new_figure(height=4.4)
    counts = np.array([100, 10_000] if quick else [30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000])
    settings = APPROACHES | {"default (no settings)": {}}
    errors = measured_errors(settings, counts * FS, repeats=3 if quick else 12)
    print(f"Relative error with {', '.join(map(str, counts))} blocks")
    for name, error in errors.items():
        print(f"  {name}: {' '.join(f'{value:.4g}' for value in error)}")
        (line,) = ax.loglog(counts, error, "o-", markersize=3, label=name)
        if isinstance(method := settings[name].get("method"), Welch):
            ax.axhline(relative_bias(method), color=line.get_color(), linestyle="--", linewidth=1)
    ax.loglog(counts, 0.4 / np.sqrt(counts), ":", color="black", label="slope of $1/\\sqrt{N}$")
    ax.set(xlabel="blocks $N$", ylabel="relative error")
    ax.set_title("Welch levels off at its bias (dashed); two windows keep converging")
    return legend_below(figure, ax, 3)


def spectrum_estimates(quick):
    figure, axes = new_figure(1, 2, height=3.8, sharey=True)
    for ax, name in zip(axes, list(APPROACHES)[2:], strict=True):
        for count in (10, 1000) if quick else (10, 1000, 100_000):
            options = {"fs": FS, "nfft": 1000, "onesided": False, **APPROACHES[name]}
            spectrum = dtwowin.csd(*signals(count * FS), **options).sel(frequency=slice(0, None))
            ax.semilogy(spectrum.frequency, abs(spectrum), linewidth=1, label=f"{count:,} blocks")
        ax.semilogy(spectrum.frequency, abs(true_spectrum(spectrum.frequency)), **TRUTH)
        ax.set(xlim=(0, 50), ylim=(1e-9, 1), title=name, xlabel="frequency")
    axes[0].set_ylabel("cross-spectrum, magnitude")
    return legend_below(figure, axes[0], 4)


def finding_omega(quick):
    figure, (above, below) = new_figure(2, height=5.4, sharex=True)
    test = {
        "fs": FS,
        "method": Rectangular(1),
        "omega": (-1.5, 1.5),
        "confidence": 0.99,
        "correction": "none",
    }
    for index, count in enumerate((100, 1000, 10_000)):
        pair = signals(count * FS)
        for tolerance, style in ((0, "-"), (0.01, ":")):
            result = dtwowin.estimate(*pair, tolerance=tolerance, **test).sel(lag=slice(-1.5, 1.5))
            critical = scipy.stats.t.ppf(0.995, result.attrs["batches"] - 1)
            below.semilogy(result.lag, result.t_value / critical, f"C{index}{style}", linewidth=1)
        with_deviation(above, result, f"{count:,} blocks")
    truth = true_correlation()
    above.plot(truth.lag, truth, **TRUTH)
    above.axvspan(*OMEGA, label="true Omega", **SHADE)
    below.axvspan(*OMEGA, **SHADE)
    below.axhline(1, color="black", linewidth=1)
    above.set(ylabel="correlation ± its error", xlim=(-1.5, 1.5))
    below.set(xlabel="lag", ylabel="t / critical t, at 99%", ylim=(0.1, 200))
    below.set_title("A lag is in Omega above 1; tolerance 0 (solid) or 0.01 (dotted)", fontsize="medium")
    return legend_below(figure, above, 5)


FIGURES = (
    *(welch_super_windows, window_pairs, super_window_spectra, blocks, several_intervals, approaches),
    *(bias_against_length, correlation_estimates, error_against_samples, spectrum_estimates, finding_omega),
)


def write_figures(description, drawers):
    """The command line: `drawers` maps each file's name to the function that draws it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="where to write the PNG files")
    parser.add_argument("--quick", action="store_true", help="use shorter records, and fewer of them")
    parser.add_argument("--overwrite", action="store_true", help="replace existing pictures")
    args = parser.parse_args()
    paths = {args.folder / f"{name}.png": draw for name, draw in drawers.items()}
    if not args.overwrite and (taken := [path for path in paths if path.exists()]):
        parser.error(f"{taken[0]} exists; name another folder, or add --overwrite")
    args.folder.mkdir(parents=True, exist_ok=True)
    for path, draw in paths.items():
        picture = io.BytesIO()
        draw(args.quick).savefig(picture, dpi=40 if args.quick else 110)
        # A palette makes the file a third of the size.
        Image.open(picture).convert("RGB").quantize(256).save(path, optimize=True)
        print(f"Wrote {path}")


if __name__ == "__main__":
    names = (f"paper-{number:02}-{draw.__name__.replace('_', '-')}" for number, draw in enumerate(FIGURES, 1))
    write_figures(__doc__, dict(zip(names, FIGURES, strict=True)))
