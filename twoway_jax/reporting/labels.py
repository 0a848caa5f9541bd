"""The names of rows and columns, which are text unless marked as LaTeX, and the way between the two.

What is written here compiles under pdflatex with no package.
"""

import re
import string
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion, warn


def _commands(pairs: str) -> dict[str, str]:
    """Each word is a character and the name of its command."""
    return {word[0]: "\\" + word[1:] for word in pairs.split()}


_MATH = (
    _commands("αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa λlambda μmu")
    | _commands("νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ∆Delta ΓGamma ΔDelta")
    | _commands("ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega")
    | _commands("⩾geq ⩽leq ≧geq ≦leq ≥geq ≤leq ≠neq ≈approx ≃simeq ≅cong ∼sim ≡equiv ∝propto ≪ll ≫gg ⊥perp ∣mid")
    | _commands("±pm ∓mp ×times ÷div ⋅cdot ·cdot ∗ast ∘circ ⊗otimes ⊕oplus √surd ∞infty ∂partial ∇nabla ℓell ⋆star")
    | _commands("∑sum ∏prod ∫int ∈in ∉notin ⊂subset ⊆subseteq ⊃supset ⊇supseteq ∩cap ∪cup ∅emptyset ∧wedge ∨vee ¬neg")
    | _commands("→rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow ⇐Leftarrow ⇔Leftrightarrow")
    | _commands("∀forall ∃exists ⟨langle ⟩rangle ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil ✓surd")
    | {"−": "-", "′": "'", "ο": "o"}
    | {greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)}
)
_TEXT = (
    _commands(r"\textbackslash ~textasciitilde ^textasciicircum <textless >textgreater |textbar `textasciigrave")
    | _commands("ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi ¿textquestiondown ¡textexclamdown §S ¶P †dag ‡ddag …ldots")
    | _commands("€texteuro £pounds ¥textyen ¢textcent ₩textwon ₦textnaira ₫textdong ₱textpeso °textdegree")
    | _commands("‰textperthousand •textbullet ©textcopyright ®textregistered ´textasciiacute –textendash —textemdash")
    | _commands("‘textquoteleft ’textquoteright “textquotedblleft ”textquotedblright")
)
_BEYOND_THE_DEFAULT_FONT = _commands(
    "ðdh ÐDH þth ÞTH đdj ĐDJ ŋng ŊNG «guillemotleft »guillemotright ‹guilsinglleft ›guilsinglright "
    '„quotedblbase "textquotedbl'
)
_SPELLINGS = (
    {mark: mark for mark in string.ascii_letters + string.digits + string.punctuation + " "}
    | {mark: rf"\ensuremath{{{command}}}" for mark, command in _MATH.items()}
    | {mark: command + "{}" for mark, command in _TEXT.items()}
    | {mark: rf"\UseTextSymbol{{T1}}{{{command}}}" for mark, command in _BEYOND_THE_DEFAULT_FONT.items()}
    | {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: "{" + mark + "}" for mark in "[]"}  # at the start of a row, `[` would be an argument of the last `\\`
    | {"⁄": "/", "‐": "-", "₹": "Rs", "ħ": r"\ensuremath{\hbar}", "ʻ": "`", "ʼ": "'"}
)
# By combining character. The letter takes the place of the @.
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0331"
_ACCENTS = {mark: f"\\{command}{{@}}" for mark, command in zip(_COMBINING, "`'^~=u.\"rHvdcb", strict=True)} | {
    "\u0326": r"\textcommabelow{@}",
    "\u0328": r"\UseTextAccent{T1}{\k}{@}",
    "\u031b": r"@\kern-.15em'",
    "\u0309": r"\mbox{\ooalign{@\cr\hidewidth\raise1.2ex\hbox{\tiny?}\hidewidth}}",
}
_STACKED = r"\mbox{\ooalign{@\cr\hidewidth\raise.5ex\hbox{?}\hidewidth}}"
_ABOVE = 230  # Unicode's class of the accents over a letter
_MATH_ACCENTS = _commands("\u0301acute \u0302hat \u0303tilde \u0304bar \u0307dot \u0308ddot")
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_CHARACTERS = {command: mark for mark, command in (_TEXT | _MATH).items()} | {r"\ge": "≥", r"\le": "≤", r"\to": "→"}
_MARKS = {command: mark for mark, command in _MATH_ACCENTS.items()} | {
    spelling.removesuffix("{@}"): mark for mark, spelling in _ACCENTS.items()
}


def _accented(spelling: str, marks: list[str]) -> str:
    """TeX's own accents sit only on a bare letter, so those above go on first, and a second one is raised by hand."""
    for place, mark in enumerate(sorted(marks, key=unicodedata.combining, reverse=True)):
        if place and unicodedata.combining(mark) == _ABOVE:
            spelling = _STACKED.replace("?", _ACCENTS[mark].replace("@", "")).replace("@", spelling)
        else:
            spelling = _ACCENTS[mark].replace("@", spelling)
    return spelling


def _spelled(letter: str) -> str | None:
    """One character with its accents; None if pdflatex has no such letter."""
    if letter in _SPELLINGS:
        return _SPELLINGS[letter]
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base in _MATH and all(mark in _MATH_ACCENTS for mark in marks):
        accents = "".join(_MATH_ACCENTS[mark] + "{" for mark in marks)
        return rf"\ensuremath{{{accents}{_MATH[base]}{'}' * len(marks)}}}"
    if base in _SPELLINGS and all(mark in _ACCENTS for mark in marks):
        return _accented(_SPELLINGS[base], marks)
    if (simpler := unicodedata.normalize("NFKC", letter)) == letter:  # as for ², ½ or the micro sign
        return None
    script = _SCRIPTS.get(unicodedata.decomposition(base).partition(" ")[0])
    return f"{script}{{{escape_latex(simpler)}}}" if script else escape_latex(simpler)


def escape_latex(text: object) -> str:
    """LaTeX that prints the text as it stands. Other scripts than Latin and Greek are left to the document's fonts."""
    letters = re.findall("(?s).[\u0300-\u036f]*", unicodedata.normalize("NFC", str(text)))
    spellings = [letter if letter.isspace() and letter.isascii() else _spelled(letter) for letter in letters]
    if None in spellings:
        warn(
            f"Plain pdflatex cannot print all of the label {str(text)!r}. Compile with xelatex or lualatex and a font "
            "that has its characters, or give it another text with `labels`."
        )
    escaped = "".join(spelling or letter for spelling, letter in zip(spellings, letters, strict=True))
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # two in a row would become a dash or a quotation mark


def plain_text(source: str) -> str:
    r"""A readable stand-in for a short piece of LaTeX: "$\hat\rho_{t-1}$" becomes "ρ̂_{t-1}"."""

    def accented(match: re.Match[str]) -> str:
        return plain_text(match[2] or match[3]) + _MARKS[match[1]] if match[1] in _MARKS else match[0]

    def replaced(match: re.Match[str]) -> str:
        token = match[0]
        if token[0] != "\\":
            return {"~": " ", "$": "", "{": "", "}": ""}.get(token, token)
        if token in _CHARACTERS:
            return _CHARACTERS[token]
        styles_its_argument = source.startswith("{", match.end()) and token[1].isalpha()
        return "" if styles_its_argument else " " if token[1] in ",;:!" else token[1:]

    accents = "|".join(re.escape(command) + "(?![a-z])" * command[-1].isalpha() for command in _MARKS)
    source = re.sub(rf"({accents}) *(?:\{{([^{{}}]+)\}}|(\\[a-zA-Z]+|\w))", accented, source)
    return unicodedata.normalize("NFC", re.sub(r"[_^]\{[^{}\\]*\}|\\[a-zA-Z]+|\\.|[~${}]", replaced, source))


@dataclass(frozen=True)
class Latex:
    r"""A label that is LaTeX already, such as `Latex(r"$\rho$")`.

    Args:
        source: goes into a LaTeX table as it is, and is set as mathematics in a plot.
        text: what the other formats show. By default the source, with symbols in place of their commands.
    """

    source: str
    text: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.source, str) or not self.source.isprintable():
            raise TwowayError(rf'`Latex` takes one line of text, not {self.source!r}. Write a raw string: r"$\rho$".')

    def __str__(self) -> str:
        return plain_text(self.source) if self.text is None else self.text


Label = str | Latex
Labels = Mapping[str, Label]  # by term
_SELF_EXPLAINING = (None, "term", "outcome", "contrast")  # the levels of an index whose values need no name


def one_line(label: object) -> str:
    """The label without line breaks, or the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in str(label))


def as_label(name: object) -> Label:
    """Any name as a label: LaTeX stays so, and all else becomes text."""
    return name if isinstance(name, Latex) else str(name)


def latex_of(label: object) -> str:
    """A label's source in a LaTeX document."""
    return label.source if isinstance(label, Latex) else escape_latex(one_line(label))


def term_label(key: object, labels: Labels) -> Label:
    """A row's label, from a term or from a term with its outcome or group."""
    term, *rest = key if isinstance(key, tuple) else (key,)
    category, tilde, regressor = str(term).partition("~")  # a multinomial's coefficient takes its regressor's label
    if tilde and term not in labels and regressor in labels:
        term, rest = regressor, [category, *rest]
    label = as_label(labels.get(term, term))
    if not rest:
        return label
    suffix = f" [{', '.join(map(str, rest))}]"
    return Latex(label.source + latex_of(suffix), f"{label}{suffix}") if isinstance(label, Latex) else label + suffix


def row_labels(index: pd.Index, labels: Labels) -> list[Label]:
    """The label of each row of a table. A group or a set value is named: "x [female = 1]", "event = 2"."""

    is_plain = all(name in _SELF_EXPLAINING for name in index.names)

    def named(name: object, value: object) -> object:
        if name in _SELF_EXPLAINING and (is_plain or name != "outcome"):
            return value
        shown = f"{value:.12g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
        return f"{labels.get(str(name), name)} = {shown}"

    keys = [tuple(map(named, index.names, key if index.nlevels > 1 else (key,))) for key in index]
    if index.names[0] not in _SELF_EXPLAINING:
        return [", ".join(map(str, key)) for key in keys]
    return [term_label(key, labels) for key in keys]


def label_keys(names: Iterable[str]) -> dict[str, None]:
    """What a label may be given for, in order."""
    return dict.fromkeys(key for name in map(str, names) for key in (name, name.partition("~")[2]) if key)


def checked_labels(labels: Labels | None, names: Iterable[str]) -> dict[str, Label]:
    """A copy of the user's labels, each of which must be for one of the names."""
    if labels is not None and not isinstance(labels, Mapping):
        raise TwowayError(f"`labels` must be a dict of term -> text, not {labels!r}.")
    known = label_keys(names)
    for term in labels or {}:
        if term not in known:
            raise TwowayError(
                f"`labels` names {term!r}, but the terms are {listing(known, 12)}.{suggestion(term, known)}"
            )
    return dict(labels or {})
