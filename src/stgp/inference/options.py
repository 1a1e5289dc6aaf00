"""The arguments of a sampling run, checked."""

import dataclasses
import math
import numbers

SAMPLERS = ("auto", "metropolis", "nuts")


@dataclasses.dataclass(frozen=True)
class Options:
    """The checked arguments of a sampling run."""

    chains: int
    draws: int | None
    target_ess: float
    sampler: str
    seed: int
    samplers: tuple[str, ...] = SAMPLERS  # The samplers that the model offers.

    def __post_init__(self) -> None:
        check_whole("chains", self.chains, 1)
        check_whole("seed", self.seed, 0)
        if self.draws is not None:
            check_whole("draws", self.draws, 1)
        if not (isinstance(self.target_ess, numbers.Real) and 0 < self.target_ess < math.inf):
            raise ValueError(f"target_ess must be a positive number, not {self.target_ess!r}.")
        if self.sampler not in self.samplers:
            raise ValueError(f"sampler must be one of {self.samplers}, not {self.sampler!r}.")

    def to_json(self) -> dict[str, object]:
        whole = {"chains": self.chains, "draws": self.draws, "seed": self.seed}
        whole = {name: value and int(value) for name, value in whole.items()}
        return {**whole, "target_ess": float(self.target_ess), "sampler": self.sampler}

    def cap(self, per_effective_draw: int) -> int:
        """Return the most draws per chain. R-hat needs some hundreds, whatever the target."""
        return math.ceil(per_effective_draw * max(self.target_ess, 400) / self.chains)


def check_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
