"""The samplers' settings, as users write them."""

from dataclasses import dataclass

from twoway_jax.errors import TwowayError, check_choice, check_count
from twoway_jax.runtime.memory import check_fits

_LONGEST_WARMUP = 10**8
_N_STATS = 2  # the fewest that a sampler keeps beside each draw


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """What all samplers share.

    draws: draws kept from each chain. None runs until R-hat is under 1.01 and each coefficient's bulk ESS is at least
        400, or until `max_draws`.
    warmup: draws discarded from each chain while the step sizes adapt. None takes the sampler's default.
    keep_effects: store every draw of the effects, not only their means.
    """

    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    max_draws: int = 10_000
    keep_effects: bool = False

    def __post_init__(self) -> None:
        check_count("chains", self.chains, 1)
        check_count("max_draws", self.max_draws, 8)
        if self.draws is not None:
            check_count("draws", self.draws, 8)
        if self.warmup is not None:
            check_count("warmup", self.warmup, 0)
            if self.warmup > _LONGEST_WARMUP:
                raise TwowayError(
                    f"`warmup={self.warmup:,}` would run for days. A few hundred draws adapt the step sizes; "
                    f"the most is {_LONGEST_WARMUP:,}."
                )
        self.check_room(n_common=1, n_effects=0, n_cells=0)

    def check_room(self, n_common: int, n_effects: int, n_cells: int) -> None:
        """Refuse chains whose draws and states cannot fit in memory. Without `draws`, they may reach `max_draws`."""
        option, n_draws = ("max_draws", self.max_draws) if self.draws is None else ("draws", self.draws)
        per_draw = 2 * n_common + _N_STATS + (n_effects if self.keep_effects else 0)  # with the gradient
        per_chain = 2 * int(n_draws) * per_draw + n_cells + n_effects  # the pieces are copied as they are joined
        kept = ", with `keep_effects`," if self.keep_effects else ""
        check_fits(f"`chains={self.chains:,}` of `{option}={n_draws:,}`{kept}", 8 * int(self.chains) * per_chain)


@dataclass(frozen=True, kw_only=True)
class MH(Sampler):
    """Random-block Metropolis-Hastings.

    blocking: "groups" moves all units at once, then all periods, then random blocks of the common parameters.
        "paper" is Algorithm 1 of Yan et al. (2026) as printed; it keeps every tenth iteration, and mixes far slower.
    """

    blocking: str = "groups"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("blocking", self.blocking, ("groups", "paper"))


@dataclass(frozen=True, kw_only=True)
class NUTS(Sampler):
    """NumPyro's No-U-Turn sampler, in coordinates whitened by the arrow factor."""

    target_accept: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.target_accept < 1:
            raise TwowayError(f"`target_accept` must lie between 0 and 1, not {self.target_accept!r}.")


SAMPLERS: dict[str, type[Sampler]] = {"mh": MH, "nuts": NUTS}


def as_sampler(sampler: str | Sampler) -> Sampler:
    """A sampler's settings, from its name or as given."""
    if isinstance(sampler, MH | NUTS):
        return sampler
    check_choice("sampler", sampler, SAMPLERS)
    return SAMPLERS[str(sampler)]()
