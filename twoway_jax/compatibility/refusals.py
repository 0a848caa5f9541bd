"""Read the table of what works with what: for an error, for `auto`, and for the manual."""

from twoway_jax.compatibility.table import TABLE
from twoway_jax.compatibility.traits import Traits
from twoway_jax.errors import Refusal


def _subject(request: str) -> str:
    """A request is a phrase, an option with its value, or a name in the interface."""
    return request[0].upper() + request[1:] if " " in request else request if "=" in request else f"`{request}`"


def obstacle(request: str, traits: Traits) -> Refusal | None:
    """Why a request, spelled as in the table, does not suit a fit; None if it does."""
    for rule in TABLE[request]:
        if found := rule.holds(traits):
            words = {
                "family": traits.model and repr(traits.model.family.name),
                "method": repr(traits.method.name),
                "unit": traits.sample.unit_name,
                "cluster": "+".join(traits.covariance.groups),
                "found": found,
            }
            subject = f"{_subject(request)} does not suit this model"
            return Refusal(subject, rule.reason.format(**words), rule.advice.format(**words))
    return None


def require(request: str, traits: Traits) -> None:
    """Refuse a request that does not suit a fit."""
    if refusal := obstacle(request, traits):
        raise refusal


def as_markdown() -> str:
    """The table for the manual, with a line for each reason and the requests that share it."""
    lines: dict[tuple[str, str], list[str]] = {}
    for request, rules in TABLE.items():
        for rule in rules:
            lines.setdefault((rule.reason, rule.advice), []).append(request if " " in request else f"`{request}`")
    words = {"family": "F", "method": "M", "found": "X", "unit": "id", "cluster": "state"}
    rows = (
        [", ".join(requests), *(text.format(**words).replace("|", r"\|") for text in texts)]
        for texts, requests in lines.items()
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in (["this", "is refused where", "instead"], ["---"] * 3, *rows))
