"""The bearer token that writing needs. No message here quotes it."""

import hashlib
import hmac
import re

from service.config.http import HttpSettings
from service.config.text import decode
from service.errors import InputError, cause

# Characters. Guesses are not rate-limited, so the token must be too long to guess.
SHORTEST, LONGEST = 16, 512


def read_token(settings: HttpSettings) -> str | None:
    """None where the server is read-only. The file is read anew, so that the token can be rotated."""
    if settings.token_file is not None:
        key = "http.token_file"
        try:
            with settings.token_file.open("rb") as file:
                token = decode(file.read(8 * LONGEST)).strip()
        except OSError as error:
            raise InputError(f"{key}: cannot read {settings.token_file}: {cause(error)}") from None
    elif settings.token is not None:
        key, token = "http.token", settings.token.get_secret_value().strip()
    else:
        return None
    if not (SHORTEST <= len(token) <= LONGEST and re.fullmatch(r"[!-~]+", token)):
        raise InputError(
            f"{key}: a token is {SHORTEST} to {LONGEST} ASCII characters with no spaces; "
            "`openssl rand -hex 16` makes one"
        )
    return token


def is_authorized(header: str, token: str) -> bool:
    scheme, _, given = header.partition(" ")
    # Digests have one length, so the time taken says nothing of the token's either.
    ours, theirs = (hashlib.sha256(each.encode(errors="replace")).digest() for each in (token, given.strip()))
    return hmac.compare_digest(ours, theirs) and scheme.lower() == "bearer"
