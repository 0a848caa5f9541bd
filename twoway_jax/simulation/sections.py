"""Reading a TOML file and its estimators, so that every mistake in it is named."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from twoway_jax.errors import TwowayError, check_choice
from twoway_jax.runtime.files import on_os_error
from twoway_jax.samplers.settings import SAMPLERS

Section = dict[str, Any]
_KINDS = {str: "text", dict: "a table", list: "a list", bool: "true or false"}


def read_toml(path: Path) -> Section:
    """A TOML file's contents."""
    try:
        with on_os_error(f"Cannot read {path}"):
            return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise TwowayError(f"{path} is not valid TOML: {error}.") from error


@contextmanager
def inside(place: str) -> Iterator[None]:
    """Say where an error arose."""
    try:
        yield
    except TwowayError as error:
        raise type(error)(f"{place}: {error}") from None


def check_keys(section: Mapping[str, Any], known: Iterable[str]) -> None:
    """Refuse a section's first key that is not known."""
    known = list(known)
    for key in section:
        check_choice("key", key, known)


def value_of(section: Mapping[str, Any], key: str, kind: type, default: Any = None) -> Any:
    """Without a default, the key is required."""
    if key not in section and default is None:
        raise TwowayError(f"The key `{key}` is missing.")
    if not isinstance(value := section.get(key, default), kind):
        raise TwowayError(f"`{key}` must be {_KINDS[kind]}, not {value!r}.")
    return value


def sections_of(config: Section, key: str) -> list[tuple[str, Section]]:
    """Each [[key]] by its name, filled in from [defaults]."""
    sections, defaults = config[key], value_of(config, "defaults", dict, {})
    if not isinstance(sections, list) or not sections or not all(isinstance(one, dict) for one in sections):
        raise TwowayError(f"`{key}` must be one or more sections, each headed [[{key}]].")
    named = []
    for number, section in enumerate(sections, 1):
        with inside(f"[[{key}]] number {number}"):
            named.append((value_of(section, "name", str), defaults | section))
    check_distinct([name for name, _ in named])
    return named


def file_name(name: str) -> str:
    """A section's name as part of a file's."""
    return re.sub(r"\W+", "-", name.lower()).strip("-") or "results"


def check_distinct(names: list[str]) -> None:
    """Refuse sections whose results would share a file."""
    files = [file_name(name) for name in names]
    for name in names:
        if files.count(file_name(name)) > 1:
            raise TwowayError(f"Two sections would write to one file: give {name!r} a `name` of its own.")


def check_iterations(options: Mapping[str, Any]) -> None:
    """Refuse an estimator that would iterate a bootstrap that it lacks."""
    if "iterations" in options and "bootstrap" not in options:
        raise TwowayError("`iterations` has no meaning without `bootstrap`.")


def estimators_of(section: Section) -> dict[str, Section]:
    """Label -> options. A sampler's settings are a table, such as {kind = "mh", chains = 1, draws = 200}."""
    estimators = {}
    for label in value_of(section, "estimators", dict):
        estimators[label] = options = dict(value_of(section["estimators"], label, dict))
        if isinstance(settings := options.get("sampler"), dict):
            with inside(f"The sampler of {label!r}"):
                check_choice("kind", kind := settings.get("kind", "mh"), SAMPLERS)
                check_keys(settings, ["kind", *SAMPLERS[kind].__dataclass_fields__])
                if not isinstance(settings.get("target_accept", 0.5), int | float):
                    raise TwowayError(f"`target_accept` must be a number, not {settings['target_accept']!r}.")
                options["sampler"] = SAMPLERS[kind](**{key: settings[key] for key in settings.keys() - {"kind"}})
    if not estimators:
        raise TwowayError("`estimators` is empty: add one, such as Penalty = {method = 'penalty'}.")
    return estimators
