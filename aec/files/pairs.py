"""Finds the recordings in folders, by the names that people and their programs give them."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from aec.files.raw import RAW_SUFFIXES
from aec.files.reader import AudioFile
from aec.files.selection import Selection

_AUDIO_SUFFIX = re.compile(
    r"\.(wave?|bwf|rf64|w64|flac|og[gav]|opus|spx|mp[234]|mpe?g|aif[fc]?|caf|au|snd|m4[abv]|aac"
    r"|mov|mk[av]|web[am]|avi|wm[av]|amr|3g[pa2]|e?ac3|wv|flv|m2?ts)",
    re.IGNORECASE,
)
_MIC = r"near[-_ ]?end[-_ ]?mic(?:[-_ ]signal)?|microphones?|mics?"
_FAR = r"far[-_ ]?end(?:[-_ ]speech)?|far|lpb|loopback|references?|refs?|system(?:[-_ ]audio)?"
# These often mean something else, as in speaker_1.wav, call_output.wav or Desktop/. So they name a
# far end only for a mic that has no partner by the names above.
_FAR_IF_NO_OTHER = r"(?:(?:loud)?speakers?|desktop|output|playback|render)(?:[-_ ]audio)?"
_GAP = r"[-_ .()\[\]]"


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE | re.DOTALL)


class _Patterns(NamedTuple):
    """For names that have the word for a role at their end, and anywhere."""

    last: re.Pattern[str]
    anywhere: re.Pattern[str]


def _patterns(far: str) -> _Patterns:
    role = rf"(?:(?P<mic>{_MIC})|{far})"
    return _Patterns(
        _pattern(rf"(?:(?P<name>.*?)(?:{_GAP}+|(?<=\d)))?{role}[)\]]?(?P<rest>)"),
        _pattern(rf"(?:(?P<name>.*?){_GAP}+)??{role}(?:{_GAP}+|(?=\d)|$)(?P<rest>.*)"),
    )


_PLAIN = _pattern(r"(?P<name>.*)_(?:(?P<mic>mic)|lpb|far)(?P<rest>)")
_USUAL, _FALLBACK = _patterns(_FAR), _patterns(_FAR_IF_NO_OTHER)


@dataclass(frozen=True)
class Pair:
    """A mic, and every file that could be its far end. A file that holds both is its own partner.

    `name` and `place`, a relative folder, say what its results are called and where they go.
    """

    name: str
    mic: Path
    partners: tuple[Path, ...]
    place: Path = Path()

    def far(self) -> Path:
        """The one partner. Among several, one with the mic's suffix wins."""
        match self.best_partners:
            case [partner]:
                return partner
            case []:
                raise ValueError(
                    f"it has no partner; add what the loudspeaker played, as {self.name}_speaker"
                )
            case several:
                names = " and ".join(path.name for path in several)
                raise ValueError(f"both {names} could be its partner; keep one")

    @property
    def best_partners(self) -> Sequence[Path]:
        alike = [path for path in self.partners if path.suffix.lower() == self.mic.suffix.lower()]
        return alike or self.partners


class Found(NamedTuple):
    """`unused` holds every other audio file, and any folder that could not be read."""

    pairs: list[Pair]
    unused: list[Path]


class _Role(NamedTuple):
    """What a file's path says: which signal it holds, and to which pair it belongs."""

    is_mic: bool
    place: Path
    name: str


def find_pairs(folder: Path) -> list[Pair]:
    return find_recordings(folder).pairs


def find_recordings(
    folder: Path,
    far_folder: Path | None = None,
    holds_both: Callable[[Path], bool] = lambda path: False,
    ignored: Callable[[Path], bool] = lambda path: False,
) -> Found:
    """The pairs in `folder` and below it, or with their far ends in `far_folder`, by name."""
    files = [path for path in _audio_files(folder) if not ignored(path)]
    readers: list[Callable[[Path], _Role | None]]
    if far_folder:
        fars = {path for path in _audio_files(far_folder) if not ignored(path)}
        mics = {p for p in files if p not in fars or folder.is_relative_to(far_folder)}
        files = sorted(mics | fars)

        def by_side(path: Path) -> _Role:
            place = path.parent.relative_to(folder if path in mics else far_folder)
            return _Role(path in mics, place, path.stem)

        readers = [by_side, lambda path: _without_repeated_role(by_side(path), _USUAL)]
        readers.append(lambda path: _without_repeated_role(by_side(path), _FALLBACK))
    else:
        readers = [lambda path: _by_name(path.relative_to(folder), _PLAIN)]
        readers += [*_readers(folder, _USUAL), *_readers(folder, _FALLBACK)]
    pairs: list[Pair] = []
    left = [path for path in files if not path.is_dir()]
    for reader in readers:  # the most explicit form of a name goes first
        pairs += (new := list(_paired(left, reader)))
        taken = {path for pair in new for path in (pair.mic, *pair.partners)}
        left = [path for path in left if path not in taken]
    if not far_folder:
        pairs += _singles(left, folder, pairs, holds_both)
    used = {path for pair in pairs for path in (pair.mic, *pair.best_partners)}
    return Found(sorted(pairs, key=lambda pair: pair.mic), [p for p in files if p not in used])


def open_pair(
    mic: Path,
    far: Path | None,
    mic_channels: Sequence[int] | None = None,
    far_channels: Sequence[int] | None = None,
) -> tuple[AudioFile, AudioFile]:
    return Selection(mic_channels, far_channels).open(mic, far)


def _audio_files(folder: Path) -> list[Path]:
    """Hidden files are left out. Links to folders are followed, each folder once."""
    found, seen = [], set()
    walk = os.walk(folder, onerror=lambda e: found.append(Path(e.filename)), followlinks=True)
    for parent, folders, names in walk:
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for path in (Path(parent, name) for name in names if not name.startswith(".")):
            if _AUDIO_SUFFIX.fullmatch(path.suffix) or path.suffix.lower() in RAW_SUFFIXES:
                found.append(path)
    return sorted(found)


def _readers(folder: Path, patterns: _Patterns) -> list[Callable[[Path], _Role | None]]:
    """Each way to read a role from a path under `folder`, the most explicit first."""
    return [
        lambda path: _by_name(path.relative_to(folder), patterns.last),
        lambda path: _by_folder(path.relative_to(folder), patterns),
        lambda path: _without_repeated_role(
            _by_folder(path.relative_to(folder), patterns), patterns
        ),
        lambda path: _by_name(path.relative_to(folder), patterns.anywhere),
    ]


def _by_name(path: Path, pattern: re.Pattern[str]) -> _Role | None:
    if not (match := pattern.fullmatch(path.stem)):
        return None
    name = "_".join(filter(None, (match["name"], match["rest"])))
    return _Role(bool(match["mic"]), path.parent, name)


def _by_folder(path: Path, patterns: _Patterns) -> _Role | None:
    """As in mic/a.wav: the nearest folder that is named for a role."""
    parts = path.parent.parts
    for index in reversed(range(len(parts))):
        if match := patterns.last.fullmatch(parts[index]):
            place = Path(*parts[:index], match["name"] or "", *parts[index + 1 :])
            return _Role(bool(match["mic"]), place, path.stem)
    return None


def _without_repeated_role(role: _Role | None, patterns: _Patterns) -> _Role | None:
    """Without the role that a name repeats, as in nearend_mic_signal/nearend_mic_fileid_0.wav."""
    if role is None:
        return None
    for pattern in patterns:
        own = _by_name(Path(f"{role.name}.wav"), pattern)
        if own and own.is_mic == role.is_mic:
            return role._replace(name=own.name)
    return role


def _paired(files: list[Path], reader: Callable[[Path], _Role | None]) -> Iterator[Pair]:
    mics, partners = [], defaultdict(list)
    for path in files:
        if role := reader(path):
            key = unicodedata.normalize("NFC", f"{role.place}/{role.name}").casefold()
            if role.is_mic:
                mics.append((role, path, key))
            else:
                partners[key].append(path)
    for role, path, key in mics:
        if key in partners:
            yield Pair(role.name or path.stem, path, tuple(partners[key]), role.place)


def _singles(
    files: list[Path], folder: Path, pairs: list[Pair], holds_both: Callable[[Path], bool]
) -> Iterator[Pair]:
    """Files that hold both signals, and mics whose partner is missing, which is a failure."""
    lone_mics: dict[Path, list[str]] = defaultdict(list)
    without_role = defaultdict(list)
    for path in files:
        relative = path.relative_to(folder)
        if (plain := _by_name(relative, _PLAIN)) and plain.is_mic:
            yield Pair(plain.name, path, (), plain.place)
        if role := _by_name(relative, _USUAL.last):
            lone_mics[path.parent] += [role.name] if role.is_mic else []
        elif not _by_folder(relative, _USUAL):
            without_role[path.parent].append(path)
    # Beside mic.wav and system.wav, a stereo file is their mix.
    meetings = {pair.mic.parent for pair in pairs if pair.name == pair.mic.stem}
    for parent, paths in without_role.items():
        for path in paths if parent not in meetings else ():
            # Beside a lone mic, it is more likely that mic's far end under an unknown name.
            stem = path.stem.casefold()
            has_mic = any(
                len(paths) == 1 or stem.startswith(name.casefold()) for name in lone_mics[parent]
            )
            if not has_mic and holds_both(path):
                yield Pair(path.stem, path, (path,), parent.relative_to(folder))
