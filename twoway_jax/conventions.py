"""The rules by which a model is set up, where more than one is in use."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Conventions:
    """A new fit takes the defaults. A saved fit keeps those that it was made with, and so keeps its numbers."""

    merge_look_alike_ids: bool = True  # labels that differ only in invisible characters are one id
    read_coded_dates: bool = True  # 200501, "2001-05" as a range, and weeks counted from the new year
    search_for_lags: bool = True  # by other units and times than the fit's, and never on coarse evidence
    round_outcomes: bool = True  # 3.0000000001 is the category 3, and not one of its own
    refuse_tilde: bool = True  # weights="~w" is taken for fixest's spelling, and not for a negation
    references_in_products: bool = True  # a factor in a product without its main effect keeps its reference level
    event_effects_by_period: bool = True  # an event study has a partial effect for each period
    move_all_levels: bool = True  # a factor's partial effect takes a row out of a third level too
    require_paired_rows: bool = True  # a bandwidth within which no unit has two rows is refused
    identify_by_movement: bool = True  # a partial effect is left out only if it moves a term that was dropped
    effect_noise_in_partial_effects: bool = True  # a sandwich adds the fixed effects' noise that its clusters hide
    orthogonal_within_units: bool = True  # the orthogonal estimator's θ acts through changes within a unit only
    orthogonal_samples_by_data: bool = True  # it orders units by their data, to seed paths and to take a subsample
    bootstrap_keeps_sandwich: bool = True  # a bootstrapped fit keeps the robust errors that it was made with
    repairs_covariances: bool = True  # one that is not positive semi-definite loses its negative eigenvalues
    infers_pairs: bool = True  # sets such as o^year and d^year make o^d a network's pairs, with effects or without
    find_built_columns: bool = True  # a stored column such as lag(y) times another, or a running total, is dynamic


USUAL = Conventions()
