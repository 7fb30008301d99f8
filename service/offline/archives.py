"""Logs packed by gzip or zip. No numerical package is imported, so that a refusal is quick."""

import gzip
import shutil
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import SEEK_END
from pathlib import Path, PurePosixPath

from service.errors import InputError, cause
from service.offline.words import plain

# About a second of unpacking, and room for the longest log at 100 bytes a row.
MAX_UNPACKED = 200_000_000  # bytes
MAX_MEMBERS = 100

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_BLOCK = 1 << 20  # bytes
# Office documents are zip files with one of these in them.
_DOCUMENT_PARTS = frozenset(("[Content_Types].xml", "xl/workbook.xml", "content.xml"))
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, UnicodeDecodeError)
# A level 5 MAT-file: the length of its header, and the type of an element that is compressed.
_MAT_HEADER, _MAT_COMPRESSED = 128, 15


class ArchiveError(InputError):
    """The file cannot be unpacked. The message names it."""


def check_unpacked_size(path: Path) -> None:
    """Refuse an archive, or a compressed MATLAB file, past the limit. Nothing is written or kept."""
    with _blaming(path):
        start = _start(path)
        if start.startswith(ZIP):
            with zipfile.ZipFile(path) as archive:
                sizes = iter([member.file_size for member in _members(archive)])
        elif start.startswith(GZIP):
            sizes = _gzip_blocks(path)
        else:
            sizes = _matlab_blocks(path) if start.startswith(b"MATLAB 5") else iter(())
        total = 0
        for size in sizes:
            if (total := total + size) > MAX_UNPACKED:
                raise ArchiveError(
                    f"unpacks to more than the limit of {MAX_UNPACKED // 10**6} MB; export a shorter period"
                )


def unpacked(path: Path, folder: Path) -> dict[Path, Path]:
    """The files in `path`: what each is called, and where it now is. Any other file stands for itself."""
    check_unpacked_size(path)
    with _blaming(path):
        start = _start(path)
        if start.startswith(GZIP):
            with gzip.open(path) as packed, (folder / "0").open("wb") as file:
                shutil.copyfileobj(packed, file, _BLOCK)
            return {path: folder / "0"}
        files = {}
        if start.startswith(ZIP):
            with zipfile.ZipFile(path) as archive:
                # Written under numbers, so that no name in the archive can lead out of the folder.
                for number, member in enumerate(_members(archive)):
                    with archive.open(member) as packed, (folder / str(number)).open("wb") as file:
                        shutil.copyfileobj(packed, file, _BLOCK)
                    files[path / member.filename.lstrip("/")] = folder / str(number)
        return files or {path: path}


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except ArchiveError as error:
        raise ArchiveError(f"{plain(str(path))}: {error}") from None
    except (*_DAMAGE, NotImplementedError) as error:
        raise ArchiveError(f"{plain(str(path))}: is damaged or cut short ({plain(str(error))})") from None
    except OSError as error:
        raise ArchiveError(f"{plain(str(path))}: {cause(error)}") from None


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(16)


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """None for a workbook. zipfile gives no more of a member than its stated size."""
    if _DOCUMENT_PARTS.intersection(archive.namelist()):
        return []
    members = [
        member
        for member in archive.infolist()
        # macOS adds hidden files of its own.
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if not 0 < len(members) <= MAX_MEMBERS:
        raise ArchiveError(f"holds {len(members):,} files, and may hold 1 to {MAX_MEMBERS}")
    if any(member.flag_bits & 1 for member in members):
        raise ArchiveError("needs a password; unpack it first")
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ArchiveError("is packed by another method than deflate; unpack it first")
    return members


def _gzip_blocks(path: Path) -> Iterator[int]:
    """The size in the trailer covers only the last member, wraps at 4 GB, and is noise in a file cut short.
    So the blocks are counted, and the trailer only ends that early, where the first of them bear it out."""
    with path.open("rb") as file, gzip.open(file) as packed:
        length = file.seek(0, SEEK_END)
        file.seek(max(length - 4, 0))
        stated, total = int.from_bytes(file.read(4), "little"), 0
        file.seek(0)
        while block := packed.read(_BLOCK):
            total += len(block)
            yield len(block)
            if total > MAX_UNPACKED / 10 and min(stated, total * length / file.tell() / 1.2) > MAX_UNPACKED:
                yield stated


def _matlab_blocks(path: Path) -> Iterator[int]:
    with path.open("rb") as file:
        order = "<" if file.read(_MAT_HEADER).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end, stream = file.tell() + size, zlib.decompressobj()
            while kind == _MAT_COMPRESSED and not stream.eof:
                if not (packed := stream.unconsumed_tail or file.read(min(_BLOCK, end - file.tell()))):
                    break
                yield len(stream.decompress(packed, _BLOCK))
            file.seek(end)
