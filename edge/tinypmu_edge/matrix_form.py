"""The filters of Wang et al. (2024) as matrices: the specification of `kernels/rftekf.py`.

Runs unchanged on numpy and on ulab. It allocates, so it is no part of the loop.
"""

from math import cos, sin

try:
    from ulab import numpy as np
except ImportError:
    import numpy as np

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

EKF = "EKF"  # takes every measurement as whole
FTEKF = "FTEKF"  # knows only the statistics of gamma
RFTEKF = "RFTEKF"  # as published: the known gamma in the innovation, its statistics in the gain
KNOWN_GAMMA = "RFTEKF, known gamma"  # the firmware's: the known gamma in both
METHODS = (EKF, FTEKF, RFTEKF, KNOWN_GAMMA)

_H = np.array([[1.0, 0, 0, 0, 0], [0, 0, 1.0, 0, 0]])


class MatrixFilter:
    """The state is the cosine and sine parts of v-alpha and of v-beta, then radians per sample.

    `p`, `q` and `r` are the diagonals of the first covariance and of the two noises.
    """

    def __init__(
        self,
        method: str,
        x: "Sequence[float]",
        p: "Sequence[float]",
        q: "Sequence[float]",
        r: "Sequence[float]",
        gamma_mean: float = 1 / 2,
        gamma_variance: float = 1 / 12,
    ) -> None:
        if method not in METHODS:
            raise ValueError("the method must be one of: " + "; ".join(METHODS))
        self.x, self.p = np.array(x), np.diag(np.array(p))
        self._method, self._q, self._r = method, np.diag(np.array(q)), np.diag(np.array(r))
        self._mean, self._variance = gamma_mean, gamma_variance

    def step(self, y: "Sequence[float]", gamma: "Sequence[float]") -> None:
        """Take in y = gamma * (v-alpha, v-beta) + noise."""
        self._predict()
        self._update(np.array(y), np.array(gamma))

    def _predict(self) -> None:
        c, s = cos(self.x[4]), sin(self.x[4])
        a = np.array([[c, -s, 0, 0, 0], [s, c, 0, 0, 0], [0, 0, c, -s, 0], [0, 0, s, c, 0], [0, 0, 0, 0, 1]])
        self.x = x = np.dot(a, self.x)
        a[:, 4] = np.array([-x[1], x[0], -x[3], x[2], 1])  # now the Jacobian
        self.p = np.dot(np.dot(a, self.p), a.T) + self._q

    def _update(self, y: "np.ndarray", gamma: "np.ndarray") -> None:
        method, whole = self._method, np.dot(_H, self.x)
        assumed = gamma if method == KNOWN_GAMMA else np.ones(2) * (1.0 if method == EKF else self._mean)
        innovation = y - whole * (gamma if method == RFTEKF else assumed)

        cross = np.dot(self.p, _H.T)
        spread = np.dot(_H, cross)
        variance = np.dot(np.dot(np.diag(assumed), spread), np.diag(assumed)) + self._r
        if method in (FTEKF, RFTEKF):
            variance += np.eye(2) * spread * self._variance
        if method == FTEKF:
            variance += np.diag(whole * whole) * self._variance

        gain = np.dot(np.dot(cross, np.diag(assumed)), np.linalg.inv(variance))
        self.x = self.x + np.dot(gain, innovation)
        p = self.p - np.dot(np.dot(gain, variance), gain.T)
        self.p = (p + p.T) * 0.5  # rounding leaves an asymmetry that grows until the filter diverges
