import panels
import pytest

from twoway_jax import api


@pytest.fixture
def command(tmp_path):
    panels.simulated().to_csv(tmp_path / "panel.csv", index=False)
    return ["fit", str(tmp_path / "panel.csv"), panels.FORMULA]


@pytest.fixture
def fit_gives(monkeypatch):
    """Replace the fitting by a result or a function, and collect the options that it was called with."""

    def replace(result):
        calls = []

        def fit(formula, data, **options):
            calls.append(options)
            return result() if callable(result) else result

        monkeypatch.setattr(api, "fit", fit)
        return calls

    return replace
