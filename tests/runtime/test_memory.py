import pytest

import twoway_jax as tw
from twoway_jax.runtime import memory


@pytest.mark.parametrize("sampler", [tw.MH, tw.NUTS])
@pytest.mark.parametrize("option", ["draws", "max_draws", "chains", "warmup"])
def test_a_count_that_cannot_fit_is_refused_before_any_data_is_seen(sampler, option):
    with pytest.raises(tw.TwowayError, match=f"`{option}=1,000,000,000,000`"):
        sampler(**{option: 10**12})


def test_kept_effects_count_once_the_panel_is_known(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 8 * 10**9)
    sizes = {"n_common": 3, "n_effects": 100_000, "n_cells": 1_000_000}
    tw.MH(draws=5_000).check_room(**sizes)
    with pytest.raises(tw.TwowayError, match=r"`keep_effects`, would need at least 32 GB .* has 8\.0 GB"):
        tw.MH(draws=5_000, keep_effects=True).check_room(**sizes)
