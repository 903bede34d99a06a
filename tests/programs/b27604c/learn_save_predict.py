"""Fit φ = 2 from positions alone, save it, load it, and predict."""

import numpy as np

import ipsjax as ips

ts, x0 = np.linspace(0, 1, 41), np.random.default_rng(0).normal(size=(8, 4, 2))
centre = x0.mean(1, keepdims=True)
xs = centre[:, None] + (x0 - centre)[:, None] * np.exp(-2 * ts)[:, None, None]

fit = ips.fit(ips.Trajectories(ts, xs), basis=ips.BSpline(1, 1), derivative="central5")
ips.save("fit.ipsjax", fit)
law = ips.load("fit.ipsjax").system
assert np.allclose(law.kernels[0][0](np.array([0.5, 1.5])), 2, rtol=1e-3)
assert np.allclose(ips.simulate(law, x0, ts).xs, xs, atol=1e-3)
