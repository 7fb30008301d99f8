"""`pattern`: a regular expression that picks a value out of text, in bounded time.

Python's own engine backtracks, so one unlucky payload could stall every loop for hours. RE2 takes at
most a step for each byte of the text and instruction of the pattern, and that product is limited here.
"""

from service.values import excerpt

# Bytes of text times instructions: some tens of milliseconds at the very worst.
MAX_STEPS = 500_000
# Leaves the largest pattern 250 bytes of text. A usual one has under 50 instructions.
MAX_INSTRUCTIONS = 2000
MAX_LENGTH = 500


class Pattern:
    """Failures are ValueErrors."""

    def __init__(self, expression: str) -> None:
        # Few configurations have a pattern, and the others need not load the library.
        import re2  # type: ignore[import-untyped]

        if len(expression) > MAX_LENGTH:
            raise ValueError(f"is longer than {MAX_LENGTH} characters")
        options = re2.Options()
        options.log_errors = False
        try:
            self._compiled = re2.compile(expression.encode(errors="replace"), options)
        except re2.error as error:
            why = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
            raise ValueError(
                f"is not a regular expression that RE2 takes: {excerpt(why)}; "
                "there is no lookahead, lookbehind or backreference"
            ) from None
        if self._compiled.groups != 1:
            raise ValueError(
                f"needs one group around the value, as in 'T=(\\S+)', and has {self._compiled.groups}; "
                "write any other as (?:...)"
            )
        if self._compiled.programsize > MAX_INSTRUCTIONS:
            raise ValueError("is too complex; write + or * in place of a large count")
        self.longest_text: int = MAX_STEPS // self._compiled.programsize

    def find(self, text: str) -> str | None:
        """The group of the first match, if there is one."""
        raw = text.encode(errors="replace")
        if len(raw) > self.longest_text:
            raise ValueError(f"the text is over {self.longest_text} bytes, the most for this `pattern`")
        match = self._compiled.search(raw)
        # To RE2, `$` is the very end, but a line's author means the end of its text.
        if match is None and (line := raw.rstrip(b"\r\n\0")) != raw:
            match = self._compiled.search(line)
        found: bytes | None = match and match[1]
        return None if found is None else found.decode(errors="replace")
