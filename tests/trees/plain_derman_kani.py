"""Derman and Kani's recursion node by node, as the papers write it: an oracle for the fast one."""

import numpy as np
from scipy.stats import binom, norm


def plain_tree(spot, years, rate, call_smile, put_smile, steps, q=0.0, inputs="crr", forward=False):
    dt = years / steps
    growth, interest = np.exp((rate - q) * dt), np.exp(rate * dt)

    def option(strike, n, sign):
        a, b = call_smile if sign > 0 else put_smile
        vol = max(a + b * strike, 0.01, 2 * abs(rate - q) * dt**0.5)
        if inputs == "crr":
            u, j = np.exp(vol * dt**0.5), np.arange(n + 1)
            weights = binom.pmf(j, n, (growth - 1 / u) / (u - 1 / u))
            return weights @ np.maximum(sign * (spot * u ** (2 * j - n) - strike), 0) / interest**n
        f, s = spot * growth**n, vol * (n * dt) ** 0.5
        d = np.log(f / strike) / s + s / 2
        return sign * (f * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - s))) / interest**n

    def next_level(s, lam, n):
        f, x = s * growth, np.zeros(n + 2)
        k = f if forward else s
        moved = []

        def put(i, value):
            low, high = f[i - 1] if i else 0, f[i] if i <= n else np.inf
            if not low < value < high:
                moved.append(i)
                if 0 < i <= n:
                    value = (low + high) / 2
                else:
                    edge, ratio = (f[n], s[n] / s[n - 1]) if i else (f[0], s[0] / s[1])
                    value = x[n if i else 1] * ratio
                    value = value if low < value < high else edge * ratio**0.5
            x[i] = value

        def c(i):
            return interest * option(k[i], n + 1, 1) - lam[i + 1 :] @ (f[i + 1 :] - k[i])

        m = (n + 1) // 2
        if n % 2:
            put(m, spot * growth ** (n + 1) if forward else spot)
        else:
            put(m + 1, k[m] * (c(m) + lam[m] * k[m]) / (lam[m] * f[m] - c(m)))
            put(m, k[m] ** 2 / x[m + 1])
        for i in range(n // 2 + 1, n + 1):
            g = lam[i] * (f[i] - x[i])
            put(i + 1, (x[i] * c(i) - k[i] * g) / (c(i) - g))
        for i in range(m - 1, -1, -1):
            p = interest * option(k[i], n + 1, -1) - lam[:i] @ (k[i] - f[:i])
            g = lam[i] * (f[i] - x[i + 1])
            put(i, (x[i + 1] * p + k[i] * g) / (p + g))
        up = (f - x[:-1]) / np.diff(x)
        return x, (np.append(lam * (1 - up), 0) + np.append(0, lam * up)) / interest, len(moved)

    levels, lam, overrides = [np.array([spot])], np.ones(1), 0
    for n in range(steps):
        x, lam, moved = next_level(levels[-1], lam, n)
        levels.append(x)
        overrides += moved
    return levels, overrides
