"""Files that are no log that can be read: what each seems to be, and what to do."""

import re

_UNPACK = "unpack it first, as only one layer of gzip or zip is opened"
_EXPORT = "export the data as CSV"

# Patterns for a file's first bytes.
_SIGNATURES = (
    (rb"MATLAB 7\.3", "a MATLAB 7.3 file", "save it again with save(name, '-v7')"),
    (rb"\x1f\x8b", "a gzip file", _UNPACK),
    (rb"BZh\d1AY", "a bzip2 file", _UNPACK),
    (rb"\xfd7zXZ", "an xz file", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard file", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!", "a RAR archive", _UNPACK),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"PK\x05\x06", "an empty zip archive", "give the log itself"),
    (rb"\x89HDF", "an HDF5 file", _EXPORT),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _EXPORT),
    (rb"PAR1[\x00-\x08\x15]", "a Parquet file", _EXPORT),
    (rb"ARROW1", "an Arrow or Feather file", _EXPORT),
    (rb"SQLite format", "an SQLite database", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", "write it with numpy.savetxt"),
    (rb"\x80[\x02-\x05]", "a Python pickle", _EXPORT),
    (rb"TDSm", "a LabVIEW TDMS file", _EXPORT),
    (rb"MDF {5}", "an ASAM MDF file", _EXPORT),
    (rb"\xd4\xc3\xb2\xa1|\n\r\r\n", "a network capture", "log the messages with mosquitto_sub"),
    (rb"%PDF", "a PDF document", _EXPORT),
    (rb"\{\\rtf", "a rich text document", "save it as plain text"),
    (rb"\x89PNG", "a PNG picture", _EXPORT),
    (rb"\xff\xd8\xff", "a JPEG picture", _EXPORT),
    (rb"GIF8[79]a", "a GIF picture", _EXPORT),
    (rb"RIFF....(?:WAVE|AVI |WEBP)", "a sound, film or picture", _EXPORT),
    (rb"\x7fELF|MZ.\0", "a program", "give the log that it wrote"),
)
# And for the start of its text.
_OPENINGS = (
    (r"<!doctype html|<html|<table", "a web page", "download the file itself, or export the data as CSV"),
    (r"<\?xml|<\w+[^<>]*>\s*<\w", "an XML document", _EXPORT),
    (r"version https://git-lfs", "a Git LFS pointer", "fetch the file with git lfs pull"),
    (r'\[\s*\[\s*[-\d"{]', "a JSON list of lists", "write it as a list of records, or as CSV"),
)


def foreign_bytes(start: bytes) -> str | None:
    """A message, if the first bytes of a file give it away."""
    found = (rest for pattern, *rest in _SIGNATURES if re.match(pattern, start, re.DOTALL))
    return next((f"it seems to be {kind}; {advice}" for kind, advice in found), None)


def foreign_text(start: str) -> str | None:
    found = (rest for pattern, *rest in _OPENINGS if re.match(pattern, start.lstrip(), re.IGNORECASE))
    return next((f"it seems to be {kind}; {advice}" for kind, advice in found), None)
