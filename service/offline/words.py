"""Numbers, durations and users' names as they appear in sentences."""

import unicodedata


def plain(text: str) -> str:
    """`text` on one line, without the control characters that a terminal would obey."""
    return "".join(" " if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in text).strip()


def shortened(text: str, longest: int) -> str:
    """Without its middle, if too long. Tags differ most at their ends, so more of the end is kept."""
    start = longest // 4
    return text if len(text) <= longest else f"{text[:start]}...{text[start + 3 - longest :]}"


def told_apart(names: list[str], longest: int) -> list[str]:
    """Each shortened. Where that would make two alike, they start where they first differ."""
    short = [shortened(name, longest) for name in names]

    def distinct(name: str, cut: str) -> str:
        alike = {other for other, its in zip(names, short, strict=True) if its == cut}
        shared = next((n for n, letters in enumerate(zip(*alike, strict=False)) if len(set(letters)) > 1), 0)
        return (
            cut if len(alike) == 1 else "..." + shortened(name[max(shared - longest // 6, 0) :], longest - 3)
        )

    return list(map(distinct, names, short))


def quoted(text: str, longest: int = 60) -> str:
    return f'"{shortened(plain(text), longest)}"'


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def figure(value: float) -> str:
    """Three significant digits, without an exponent for everyday sizes."""
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"


def time_scale(seconds: float) -> tuple[str, float]:
    """The unit that suits a span of `seconds`, and that unit in seconds."""
    for unit, size, least in (("days", 86400.0, 3), ("h", 3600.0, 3), ("min", 60.0, 5)):
        if seconds >= least * size:
            return unit, size
    return "s", 1.0


def duration(seconds: float) -> str:
    unit, size = time_scale(seconds)
    return f"{figure(seconds / size)} {unit}"
