"""A folder that can lose its power: it keeps what was flushed, and a random part of the rest.

The folder itself stands for the page cache, and flushes.c keeps an image of each inode as it was last flushed.
"""

import os
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import NamedTuple

from testbed import HERE, run

# A tmpfs, which never gives one inode number to two files.
MEMORY = Path("/dev/shm")
SECTOR_BYTES = 512
PAGE_BYTES = 4096
# PostgreSQL counts on a new file's name being flushed with the file, as on ext4 and XFS. POSIX does not promise that,
# and the rest of the disk does not get it.
JOURNALED = "pgdata"


class Inode(NamedTuple):
    number: int
    is_folder: bool


Listing = dict[str, Inode]


def build_shim(folder: Path) -> Path:
    shim = folder / "flushes.so"
    run("cc", "-O2", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o", shim, HERE / "flushes.c")
    return shim


def listing(folder: Path) -> Listing:
    return {entry.name: Inode(entry.inode(), entry.is_dir()) for entry in os.scandir(folder)}


class Disk:
    def __init__(self, folder: Path, shim: Path, ignored: str | None = None) -> None:
        """`folder` is under MEMORY. Its owner owns all that is made in it."""
        self.root, self.images = folder / "disk", folder / "flushed"
        self.owner = folder.stat()
        self.environment = {"LD_PRELOAD": str(shim), "POWER_DISK": str(self.root), "POWER_FLUSHED": str(self.images)}
        self.environment |= {"POWER_IGNORED": ignored} if ignored else {}
        self.put(self.root, None)
        self.put(self.images, None)

    def put(self, path: Path, contents: bytes | None) -> None:
        """None makes a folder."""
        if contents is None:
            path.mkdir(0o700, exist_ok=True)
        elif not path.exists() or path.read_bytes() != contents:
            path.write_bytes(contents)
        os.chown(path, self.owner.st_uid, self.owner.st_gid)

    def paths(self) -> list[Path]:
        """Each folder comes before what it holds."""
        return [self.root, *sorted(self.root.rglob("*"))]

    def flush(self) -> None:
        """Makes everything durable. No process may be writing."""
        stale = set(self.images.iterdir())
        for path in self.paths():
            image = self.images / str(path.stat().st_ino)
            if path.is_dir():
                lines = (f"{it.number} {'d' if it.is_folder else 'f'} {name}\n" for name, it in listing(path).items())
                self.put(image, "".join(lines).encode())
            else:
                self.put(image, path.read_bytes())
            stale.discard(image)
        for image in stale:
            image.unlink()

    def unflushed_bytes(self, path: Path) -> int:
        """How much a log's file has grown since its last flush, apart from the zeros that it writes ahead."""
        try:
            flushed = (self.images / str(path.stat().st_ino)).read_bytes()
            return len(path.read_bytes().rstrip(b"\0")) - len(flushed.rstrip(b"\0"))
        except FileNotFoundError:
            return 0

    def survivors(self, random: Random) -> tuple[dict[Path, bytes | None], Counter[str]]:
        """What the next boot might find, and a count of what that lacks."""
        cut = Cut(self.images, {path.stat().st_ino: path for path in self.paths()}, random)
        return dict(cut.survivors(self.root, Inode(self.root.stat().st_ino, True))), cut.losses

    def cut(self, random: Random) -> Counter[str]:
        """The processes must be dead. Returns a count of what was lost."""
        survivors, losses = self.survivors(random)
        for path in self.paths():
            if path.exists() and (path not in survivors or path.is_dir() != (survivors[path] is None)):
                (shutil.rmtree if path.is_dir() else os.unlink)(path)
        for path, contents in survivors.items():
            self.put(path, contents)
        self.flush()
        return losses


@dataclass
class Cut:
    images: Path
    # Where each inode that still has a name can be read.
    cached: dict[int, Path]
    random: Random
    losses: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.share_kept = self.random.choice([0, 0.5, 0.5, 0.9])
        self.block_bytes = self.random.choice([SECTOR_BYTES, PAGE_BYTES])

    def keeps(self) -> bool:
        return self.random.random() < self.share_kept

    def count(self, loss: str, path: Path) -> None:
        self.losses[f"{'pgdata' if JOURNALED in path.parts else 'state'}: {loss}"] += 1

    def image(self, inode: Inode) -> bytes | None:
        path = self.images / str(inode.number)
        return path.read_bytes() if path.exists() else None

    def survivors(self, path: Path, inode: Inode) -> Iterator[tuple[Path, bytes | None]]:
        if inode.is_folder:
            yield path, None
            for name, child in sorted(self.entries(path, inode).items()):
                yield from self.survivors(path / name, child)
        else:
            flushed, cached = self.image(inode) or b"", self.cached.get(inode.number)
            yield path, self.contents(path, flushed, cached.read_bytes()) if cached else flushed

    def contents(self, path: Path, flushed: bytes, cached: bytes) -> bytes:
        """Each block reaches the disk or not, whatever the others and the file's size do."""
        if flushed == cached:
            return flushed
        pages = range(len(flushed) + -len(flushed) % PAGE_BYTES, len(cached), PAGE_BYTES)
        size = self.random.choice([len(flushed), len(cached), len(cached), self.random.choice(pages or [len(cached)])])
        contents = bytearray(flushed[:size].ljust(size, b"\0"))
        has_lost_block = has_hole = False
        for start in range(0, min(size, len(cached)), self.block_bytes):
            block = slice(start, min(start + self.block_bytes, size, len(cached)))
            if contents[block] == cached[block]:
                continue
            if self.keeps():
                contents[block] = cached[block]
                has_hole |= has_lost_block
            else:
                has_lost_block = True
        if contents != cached:
            self.count("holes" if has_hole else "last writes", path)
        return bytes(contents)

    def entries(self, path: Path, inode: Inode) -> Listing:
        """Each creation, removal and rename reaches the disk or not, whatever the others do."""
        lines = (line.split(" ", 2) for line in (self.image(inode) or b"").decode().splitlines())
        flushed = {name: Inode(int(number), kind == "d") for number, kind, name in lines}
        cached = listing(self.cached[inode.number]) if inode.number in self.cached else flushed
        entries = dict(cached)
        for names in changes(flushed, cached):
            came_with_file = JOURNALED in path.parts and any(self.was_flushed(cached[it]) for it in names & {*cached})
            if not came_with_file and not self.keeps():
                self.count("names", path)
                entries = {name: entry for name, entry in entries.items() if name not in names}
                entries |= {name: flushed[name] for name in names & {*flushed}}
        return entries

    def was_flushed(self, inode: Inode) -> bool:
        children = listing(self.cached[inode.number]).values() if inode.is_folder else []
        return self.image(inode) is not None or any(map(self.was_flushed, children))


def changes(before: Listing, after: Listing) -> list[set[str]]:
    """The names that differ, in groups. A rename is atomic, so the names that one inode has had go together."""
    groups: list[set[str]] = []
    changed = set(before.items()) ^ set(after.items())
    for _, inode in sorted(changed):
        names = {name for name, other in changed if other == inode}
        joined = names.union(*(group for group in groups if group & names))
        groups = [*(group for group in groups if not group & names), joined]
    return groups
