"""Measure a convection speed from one probe against a whole field.

The simulated field is a random pattern that drifts downstream and slowly forgets itself. It is written to
Zarr a stretch of time at once, as a solver would, and read back lazily.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import dtwowin

STEP, SPACING, EDDY, LIFETIME = 0.002, 0.02, 0.03, 1.0  # s, m, m, s
POINTS, KEPT = 256, 32  # the domain is periodic, so only a small part of it is stored
SNAPSHOTS, STRETCHES = 4096, 4


def simulate(store, speed):
    generator = np.random.default_rng(0)
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(POINTS, SPACING)
    amplitudes = np.exp(-((wavenumbers * EDDY) ** 2) / 2) * np.sqrt(POINTS)
    advance = np.exp(-STEP / LIFETIME - 1j * wavenumbers * speed * STEP)

    def noise():
        return amplitudes * ([1, 1j] @ generator.standard_normal((2, wavenumbers.size)))

    waves = noise()
    for stretch in range(STRETCHES):
        snapshots = np.empty((SNAPSHOTS, KEPT), "float32")
        for snapshot in snapshots:
            waves = advance * waves + np.sqrt(1 - abs(advance) ** 2) * noise()
            snapshot[:] = np.fft.irfft(waves)[:KEPT]
        coordinates = {
            "time": ("time", (stretch * SNAPSHOTS + np.arange(SNAPSHOTS)) * STEP, {"units": "s"}),
            "x": ("x", np.arange(KEPT) * SPACING, {"units": "m"}),
        }
        part = xr.Dataset({"u": (("time", "x"), snapshots, {"units": "m s-1"})}, coordinates)
        part.to_zarr(store, consolidated=False, append_dim="time" if stretch else None)


def measure(store):
    field = dtwowin.open_dataset(store).u
    delays = field.isel(x=0).twowin.delay(field, max_lag=0.5, reliability=True).compute()
    trusted = delays.delay[delays.delay_reliable]
    if trusted.size < KEPT // 2:
        raise SystemExit("too few reliable delays; the pattern may be too slow for max_lag")
    slowness, _ = np.polyfit(trusted.x, trusted, 1)
    return 1 / slowness


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", type=float, default=3.7, help="of the simulation, in m/s (default 3.7)")
    speed = parser.parse_args().speed
    with tempfile.TemporaryDirectory() as folder:
        simulate(Path(folder) / "field.zarr", speed)
        print(f"Measured speed: {measure(Path(folder) / 'field.zarr'):.3f} m/s")
    print(f"True speed: {speed:.3f} m/s")
