"""A cut spares all that was flushed, and can take anything else."""

import sys
import tempfile
import unittest
from pathlib import Path
from random import Random

from disk import MEMORY, PAGE_BYTES, Disk, build_shim
from testbed import run

PRELUDE = """
import os, sys
os.chdir(sys.argv[1])
def flush(path): os.fsync(os.open(path, os.O_RDONLY))
def write(path, text, mode="w"):
    with open(path, mode) as file: file.write(text)
write("file", "old"); flush("file"); flush(".")
"""


@unittest.skipUnless(sys.platform == "linux", "the shim needs /proc")
class Cuts(unittest.TestCase):
    shim: Path

    @classmethod
    def setUpClass(cls) -> None:
        cls.shim = build_shim(Path(cls.enterClassContext(tempfile.TemporaryDirectory())))

    def outcomes(self, script: str, path: str = "file", ignored: str | None = None) -> set[str | None]:
        """All that `path` holds after a cut that follows the script, over many seeds."""
        found: set[str | None] = set()
        with tempfile.TemporaryDirectory(dir=MEMORY) as parent:
            disk = Disk(Path(parent), self.shim, ignored)
            run(sys.executable, "-S", "-c", PRELUDE + script, disk.root, environment=disk.environment)
            for seed in range(200):
                contents = disk.survivors(Random(seed))[0].get(disk.root / path)
                found.add(None if contents is None else contents.decode())
        return found

    def test_a_flushed_write_stays(self) -> None:
        self.assertEqual(self.outcomes("write('file', 'newer'); flush('file')"), {"newer"})

    def test_an_append_may_be_missing_or_blank(self) -> None:
        self.assertEqual(self.outcomes("write('file', 'er', 'a')"), {"old", "old\0\0", "older"})

    def test_a_later_page_may_arrive_without_an_earlier(self) -> None:
        holed = "old".ljust(PAGE_BYTES, "\0") + "xxx"
        self.assertIn(holed, self.outcomes(f"write('file', 'x' * {PAGE_BYTES}, 'a')"))

    def test_a_rename_is_atomic_and_lasts_once_its_folder_is_flushed(self) -> None:
        replace = "write('draft', 'new'); flush('draft'); os.rename('draft', 'file')"
        self.assertEqual(self.outcomes(replace), {"old", "new"})
        self.assertEqual(self.outcomes(f"{replace}; flush('.')"), {"new"})

    def test_a_rename_may_overtake_the_contents(self) -> None:
        self.assertIn("", self.outcomes("write('draft', 'new'); os.rename('draft', 'file'); flush('.')"))

    def test_a_removed_file_may_come_back(self) -> None:
        self.assertEqual(self.outcomes("os.remove('file')"), {"old", None})

    def test_only_postgres_gets_a_name_flushed_with_its_file(self) -> None:
        create = "os.mkdir('{0}'); flush('.'); write('{0}/new', 'new'); flush('{0}/new')"
        self.assertEqual(self.outcomes(create.format("state"), "state/new"), {"new", None})
        self.assertEqual(self.outcomes(create.format("pgdata"), "pgdata/new"), {"new"})

    def test_an_ignored_flush_does_nothing(self) -> None:
        self.assertIn("", self.outcomes("", ignored="fi*"))
