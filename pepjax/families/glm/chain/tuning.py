"""The proposals' settings, which adapt until the first draw that counts, and are then fixed."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from pepjax.execution.batches import pieces
from pepjax.execution.memory import NUMBER, how_many
from pepjax.families.glm.chain.density import JointDensity
from pepjax.families.glm.chain.kernel import JointDraws, Position
from pepjax.families.glm.chain.moves import RESCALING, MoveNoise
from pepjax.families.glm.chain.sweeps import Held

_LANGEVIN_ACCEPTANCE = 0.57
_WALK_ACCEPTANCE = 0.44
"""The best rates for Langevin moves, and for a random walk in one dimension (Roberts and
Rosenthal, 2001)."""
_GAIN = 2.0
"""A step that is never accepted falls to a third, in one block."""
_LEAST_STEP = 1e-3
_LONGEST_STRETCH = 1.0
"""Under separation the log of the scale has an exponential tail, whose sd is about this."""
_MEMORY = 0.6
"""The share of W that a block leaves as it was. One block gives only one β a chain."""
_LEAST_INFORMATION = 1e-6
"""Of W's mean. It bounds the condition of A, where separation leaves few rows any information."""


@dataclasses.dataclass(frozen=True)
class Tuning:
    information: Float[np.ndarray, " n"]
    """W."""
    ridge: float
    """λ̄."""
    beta: Float[np.ndarray, "chains columns"]
    """Where those were last taken."""
    step: float = 0.5
    stretch: float = 0.1
    flip_acceptance: float = 0.8
    """ᾱ."""

    @classmethod
    def at(cls, density: JointDensity, beta: np.ndarray, is_in: Held) -> "Tuning":
        """W has the chains' mean shape, and their median size."""
        data = density.data
        rows = data.rows
        point = density.at(beta, is_in)
        sizes = np.maximum(point.information, point.ridge / data.n)
        shape = np.zeros(data.y.size)
        for some in pieces(np.arange(len(beta)), how_many(NUMBER * data.y.size)):
            found = data.expansion(rows, rows.shifted(beta[some] @ data.Z), beta[some])
            shape += (1 / sizes[some]) @ found.variance / len(beta)
        information = (shape + _LEAST_INFORMATION) * np.median(sizes)
        return cls(information, float(np.median(point.ridge)), beta)

    def adapted(
        self, density: JointDensity, end: Position, is_in: Held, draws: JointDraws, noise: MoveNoise
    ) -> "Tuning":
        """After a block."""
        latest = Tuning.at(density, np.asarray(end.beta), is_in)
        acceptance = draws.other_acceptance[:, 1::2].T
        rescales = np.asarray(noise.second[:, -1]) < RESCALING

        def factor(is_kind: np.ndarray, aim: float) -> float:
            rate = float(acceptance[is_kind].mean()) if is_kind.any() else aim
            return math.exp(_GAIN * (rate - aim))

        growth = latest.information.mean() / self.information.mean()
        return Tuning(
            information=_MEMORY * growth * self.information + (1 - _MEMORY) * latest.information,
            ridge=latest.ridge,
            beta=latest.beta,
            step=float(
                np.clip(self.step * factor(~rescales, _LANGEVIN_ACCEPTANCE), _LEAST_STEP, 1)
            ),
            stretch=min(self.stretch * factor(rescales, _WALK_ACCEPTANCE), _LONGEST_STRETCH),
            flip_acceptance=float(draws.flip_acceptance.mean()),
        )
