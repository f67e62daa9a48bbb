"""The result of predicting a contrast."""

import math
from dataclasses import dataclass

FIRST_ZERO = 2.404825557695773  # rad: the phase amplitude from which J₀ is negative
ZERO_FACTOR = 1e-300  # stands for a factor of zero, whose logarithm is to stay finite
_OF_THE_PLATFORM = (
    "gate error",
    "pulse errors",
    "T2",
    "T2*",
    "product state",
    "presence",
    "neighbours",
)


@dataclass(frozen=True)
class Prediction:
    """What is left of the parity contrast of one group in a run.

    Attributes:
        losses: the log contrast that each cause takes. The causes are "gate error",
            "pulse errors", "T2", "T2*", "noise", "hum", "uncertain couplings" and
            "fields during pulses", and where they apply, "product state", "presence" and
            "neighbours".
        inverted: the hum turns the fringe upside down.
        swing: the largest phase amplitude that a line of random phase causes, in rad.
        stray_swing: the rms of what errors of positions and sensitivities add to that.
    """

    losses: dict[str, float]
    inverted: bool = False
    swing: float = 0.0
    stray_swing: float = 0.0

    @property
    def fragile(self) -> bool:
        """Whether some hum line is past the first zero of J₀, where its size matters greatly."""
        return self.could_invert(0)

    def could_invert(self, sigmas: float) -> bool:
        """Whether the stated hum is past that zero in a lab that is off by so many sigmas."""
        return self.swing + sigmas * self.stray_swing > FIRST_ZERO

    @property
    def quiet_contrast(self) -> float:
        """What the qubits and their pulses leave, in a lab without any noise or hum."""
        return math.exp(-sum(self.losses.get(cause, 0.0) for cause in _OF_THE_PLATFORM))

    @property
    def intact_contrast(self) -> float:
        """In a lab where no hum strays in. `contrast` is a mean over labs, inverted ones too."""
        return min(self.quiet_contrast, self.contrast * math.sqrt(1 + self.stray_swing**2 / 2))

    @property
    def log_contrast(self) -> float:
        """The logarithm of `contrast`, which stays finite where that underflows."""
        return -sum(self.losses.values())

    @property
    def contrast(self) -> float:
        """The fringe's magnitude, from 0 to 1."""
        return math.exp(self.log_contrast)
