"""Draw what a delay between two signals does to Welch's method, and to this package's default."""

import numpy as np
import scipy.signal
from paper_figures import (
    FS,
    legend_below,
    measured_errors,
    new_figure,
    signals,
    true_correlation,
    write_figures,
)

import dtwowin
from dtwowin import Welch

TRUTH = {"color": "0.8", "linewidth": 7, "label": "truth", "zorder": 1}
OURS = "dtwowin, no settings"
COLOURS = {"Welch, 128 samples": "C3", "Welch, 256 samples": "C1", "Welch, 1024 samples": "C4", OURS: "C0"}


def settings(fs):
    """Hann windows that overlap by half, as in SciPy."""
    welch = {f"Welch, {length} samples": {"method": Welch(length / fs)} for length in (128, 256, 1024)}
    return welch | {OURS: {}}


def why(quick):
    figure, (left, right) = new_figure(1, 2, height=3.9, width=9)
    truth, pair = true_correlation(), signals(2**18 if quick else 2**21)
    left.plot(truth.lag * FS, truth, **TRUTH)
    lengths = 2 ** np.array([14, 18] if quick else range(12, 25, 2))
    errors = measured_errors(settings(FS), lengths, repeats=2 if quick else 8)
    print(f"Relative error with {', '.join(map(str, lengths))} samples")
    for name, options in settings(FS).items():
        print(f"  {name}: {' '.join(f'{value:.4g}' for value in errors[name])}")
        style = {"color": COLOURS[name], "linewidth": 2 if name == OURS else 1.3}
        correlation = dtwowin.correlation(*pair, fs=FS, **options)
        left.plot(correlation.lag * FS, correlation, label=name, **style)
        right.loglog(lengths, 100 * errors[name], "o-", markersize=3, **style)
    left.set(xlim=(-60, 0), xlabel="lag [samples]", ylabel="cross-correlation")
    right.set(xlabel="samples in the record", ylabel="error of the cross-spectrum")
    right.yaxis.set_major_formatter("{x:g}%")
    left.set_title("Welch's method shrinks a delayed correlation")
    right.set_title("and more data does not remove that bias")
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False, fontsize=9
    )
    return figure


def delayed_coherence(quick):
    figure, ax = new_figure(height=3.9)
    delay, pole, samples = 100, 0.8, 2**18 if quick else 2**20
    source, noise = np.random.default_rng(0).standard_normal((2, samples + delay))
    x = scipy.signal.lfilter([1], [1, -pole], source)
    x, y = x[delay:], x[:-delay] + noise[delay:]

    def truth(frequencies):
        return 1 / (1 + abs(1 - pole * np.exp(-2j * np.pi * frequencies)) ** 2)

    frequencies = np.linspace(0, 0.5, 200)
    ax.plot(frequencies, truth(frequencies), **TRUTH)
    print("Mean share of the true coherence")
    for name, options in settings(1).items():
        coherence = dtwowin.coherence(x, y, **options)
        print(f"  {name}: {float((coherence / truth(coherence.frequency)).mean()):.4f}")
        ax.plot(coherence.frequency, coherence, color=COLOURS[name], linewidth=1.3, label=name)
    ax.set(xlim=(0, 0.5), ylim=(-0.02, 1), xlabel="frequency [cycles per sample]", ylabel="squared coherence")
    ax.set_title(f"A delay of {delay} samples lowers Welch's coherence, but not the default's")
    return legend_below(figure, ax, 3)


if __name__ == "__main__":
    write_figures(__doc__, {"why": why, "delayed-coherence": delayed_coherence})
