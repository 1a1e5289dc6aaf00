"""R-hat and effective sample sizes, as Vehtari et al. (2021) define them.

Draws are shaped (parameter, chain, draw) here, so that sorts and transforms run along memory.
"""

import numpy as np
from scipy.special import ndtri

_TAILS = (0.05, 0.95)


def split(draws: np.ndarray) -> np.ndarray:
    """Make two chains of each, so that a trend shows. An odd chain loses its middle draw."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace draws by the normal quantiles of their ranks over all chains. Ties share a rank."""
    pooled = draws.reshape(len(draws), -1)
    count, order = pooled.shape[1], np.argsort(pooled, axis=1)
    ordered = np.take_along_axis(pooled, order, axis=1)
    begins = np.ones(pooled.shape, bool)
    begins[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(begins)
    ties = np.diff(firsts, append=begins.size)
    ranks = firsts % count + (ties + 1) / 2
    quantiles = np.repeat(ndtri((ranks - 3 / 8) / (count + 1 / 4)), ties)
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, quantiles.reshape(pooled.shape), axis=1)
    return scores.reshape(draws.shape)


def rank_r_hat(halves: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the worse R-hat: of the normal `scores`, or of the distances from the median."""
    distances = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    location, scale = _r_hat(scores), _r_hat(normal_scores(distances))
    return np.where(scale > location, scale, location)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, total = _variances(draws)
    return np.sqrt(total / within)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the variance from within the chains, and from all of them together."""
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (1 - 1 / draws.shape[2]) + between


def effective_size(halves: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations by Geyer's initial monotone sequence. A constant counts in full."""
    _, chains, length = halves.shape
    count, padded = chains * length, 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(halves - halves.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power, padded)[:, : (length - 1) // 2 * 2] / length
    within, total = _variances(halves)
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1.0
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    ended = ~(pairs > 0)
    ended[:, -1] = True
    rows, end = np.arange(len(pairs)), ended.argmax(axis=1)
    kept = np.arange(pairs.shape[1]) < end[:, None]
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=kept) - 1
    # The next even lag averages two ways to end the sum, which steadies it for antithetic chains.
    even = correlation[rows, 2 * end]
    time += np.where(pairs[rows, end] >= 0, even, np.maximum(even, 0))
    size = count / np.maximum(time, 1 / np.log10(count))
    return np.where(np.ptp(halves, axis=(1, 2)) == 0, count, size)


def tail_size(draws: np.ndarray) -> np.ndarray:
    """Return the smaller effective size of the 5% and 95% quantiles, from whole chains."""
    limits = np.quantile(draws, _TAILS, axis=(1, 2), keepdims=True)
    return np.minimum(*(effective_size(split(1.0 * (draws <= limit))) for limit in limits))
