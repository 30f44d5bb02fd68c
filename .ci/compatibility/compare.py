"""Check that the release's programs give the same numbers today, and that what they stored opens.

program.py is run with the released commit and with the checkout, in this Python environment.
Today's code may add checks, columns and keys, but may lose none. Sentences are not compared.
"""

import argparse
import fcntl
import hashlib
import os
import pickle
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
from corrected import CORRECTED

RELEASE = "5c33f6a"
HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[1]
RELATIVE, ABSOLUTE = 1e-9, 1e-12  # The second is for numbers that are zero but for rounding.


def extract_release(folder):
    archive = subprocess.run(
        ["git", "-C", CHECKOUT, "archive", RELEASE, "spdereg"], capture_output=True
    )
    if archive.returncode:
        sys.exit(
            f"The released commit {RELEASE} is not in this checkout's history. Use a full clone, "
            f"or run 'git fetch --unshallow'.\n{archive.stderr.decode()}"
        )
    folder.mkdir(parents=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def recorded(code, mode, folder, out):
    """What record.py sees with the spdereg in the folder `code`. It is run unless `out` exists."""
    if not out.exists():
        settings = {"PYTHONPATH": str(code), "MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, HERE / "record.py", mode, folder, out]
        if subprocess.run(command, env=os.environ | settings).returncode:
            sys.exit(f"The program stopped with the code in {code}.")
    imported, record = pickle.loads(out.read_bytes())
    if not Path(imported).is_relative_to(code):
        sys.exit(f"The program imported {imported}, and not the code in {code}.")
    return record


def release_folder(cache):
    """A folder for the release's side, which depends on the program and the libraries alone."""
    libraries = [version(name) for name in ("numpy", "scipy", "pandas", "statsmodels")]
    sources = [(HERE / name).read_text() for name in ("program.py", "uses.py", "record.py")]
    return cache / hashlib.sha256(repr([sys.prefix, libraries, sources]).encode()).hexdigest()[:12]


def release_side(folder, mode):
    with open(f"{folder}.{mode}.lock", "w") as lock:  # Several checkouts may share the cache.
        fcntl.flock(lock, fcntl.LOCK_EX)
        if mode == "store" and not (folder / mode).exists():
            shutil.rmtree(folder, ignore_errors=True)
            extract_release(folder / "code")
        return recorded(folder / "code", mode, folder, folder / mode)


def same(old, new):
    if isinstance(old, str) or isinstance(new, str):
        return isinstance(old, str) and isinstance(new, str) and old == new
    return old.shape == new.shape and np.allclose(new, old, RELATIVE, ABSOLUTE, equal_nan=True)


def differences(old, new):
    """By key, how `new` departs from `old`. Keys that end in " !" hold the text of an error."""
    errors = {key[:-2]: text for key, text in new.items() if key.endswith(" !") and key not in old}
    found = {}
    for key, value in old.items():
        if key.endswith(" !") or (key in new and same(value, new[key])):
            continue
        if key not in new:
            cause = next((start for start in errors if key.startswith(start)), None)
            found[cause or key] = f"raises {errors[cause]}" if cause else "is gone"
        elif np.shape(value) == np.shape(new[key]) != () and not isinstance(value, str):
            close = np.isclose(new[key], value, RELATIVE, ABSOLUTE, equal_nan=True)
            found[key] = f"had {value[~close][0]:.15g}, and has {new[key][~close][0]:.15g}"
        else:
            found[key] = f"was {str(value)[:200]}, and is {str(new[key])[:200]}"
    return found


def agrees_with_fresh(key, new):
    """Whether a stored object's value, or lack of one, is that of the same object made today."""
    stored = re.fullmatch(r"stored (.*)\.(pickle|saved|emptied)(: .*)", key)
    if stored is None or stored[1] in ("realized dask", "realized function"):
        return True  # These two lose their rows in a pickle, and so have no twin today.
    name = f"{'emptied' if stored[2] == 'emptied' else 'fresh'} {stored[1]}"
    if f"{name} warned" not in new:  # The fresh half was skipped.
        return True
    return same(new.get(name + stored[3], "gone"), new.get(key, "gone"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="keep the release's side in this folder")
    parser.add_argument("--only", choices=["fresh", "stored"], help="skip the other half")
    parser.add_argument("--show", type=int, default=40, help="the most differences to print")
    parser.add_argument("--installed", action="store_true", help="in place of the checkout's code")
    arguments = parser.parse_args()
    today = Path(sysconfig.get_path("platlib")) if arguments.installed else CHECKOUT
    old, new = {}, {}
    with tempfile.TemporaryDirectory() as temporary, ThreadPoolExecutor(1) as pool:
        work = Path(temporary).resolve()
        folder = release_folder((arguments.cache or work).resolve())
        folder.parent.mkdir(parents=True, exist_ok=True)
        released = pool.submit(release_side, folder, "store")
        if arguments.only != "stored":
            new |= recorded(today, "fresh", work, work / "fresh")
            old |= released.result()
        if arguments.only != "fresh":
            released.result()
            released = pool.submit(release_side, folder, "open")
            new |= recorded(today, "open", folder, work / "open")
            old |= released.result()
    found = differences(old, new)
    excused = {pattern: {key for key in found if re.search(pattern, key)} for pattern in CORRECTED}
    broken = [key for key in found if not any(key in keys for keys in excused.values())]
    for key in found.keys() - broken:
        if not agrees_with_fresh(key, new):
            found[key] += ", unlike the same object made today"
            broken.append(key)
    stale = [] if arguments.only else [pattern for pattern, keys in excused.items() if not keys]
    for key in broken[: arguments.show]:
        print(f"{key}\n    {found[key]}")
    for pattern in stale:
        print(f"corrected.py lists {pattern!r}, which excuses no difference. Remove it.")
    numbers = sum(value.size for value in old.values() if not isinstance(value, str))
    print(
        f"Compared {numbers} numbers under {len(old)} keys with release {RELEASE}: "
        f"{len(broken)} keys differ, and {len(found) - len(broken)} more are corrected results."
    )
    return bool(broken or stale)


if __name__ == "__main__":
    sys.exit(main())
