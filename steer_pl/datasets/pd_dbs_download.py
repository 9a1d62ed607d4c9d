"""Getting the PD-DBS rat recordings (Wang et al. 2024, doi:10.12751/g-node.lzvqb5) and writing their manifest."""

import fnmatch
import shutil
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock, Timeout
from tqdm import tqdm

from steer_pl._files import write_csv, write_text
from steer_pl.datasets.gin import RemoteFile, Repository
from steer_pl.datasets.pd_dbs_layout import Selection, select
from steer_pl.errors import SteerError, abridge
from steer_pl.readers.formats import what_stands_in

URL = "https://gin.g-node.org/doi/PD-Electrophysiology"
ZIP_URL = "https://doi.gin.g-node.org/10.12751/g-node.lzvqb5/10.12751_g-node.lzvqb5.zip"
COMMIT = "d9a0fd749ba8300796e7e1de896de905522e20da"
BY_HAND = (
    "Check the connection and run this again; finished files are kept. Or download it by hand from "
    "https://doi.org/10.12751/g-node.lzvqb5, unpack it, and run: steer-pl download pd-dbs --local --out FOLDER"
)
# A repository of simulated stand-ins says so with a file of this name at its root.
SIMULATED_MARK = "SIMULATED.txt"
_CREDITS = ("README.md", "LICENSE", "datacite.yml", SIMULATED_MARK)


def download(
    folder: Path,
    url: str,
    include: list[str],
    dry_run: bool,
    say: Callable[[str], object] = print,
    zip_url: str | None = None,
    groups: dict[str, str] | None = None,
) -> None:
    """Fetch the paper's selection, and whatever else matches `include`. `groups` names those of folders."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(folder / ".lock", timeout=0):
            for left in folder.rglob(".*.partial.*"):  # by a download that was killed
                left.unlink()
            repository = Repository(url, COMMIT, folder)
            listed = {file.path: file for file in _listing(repository, zip_url, dry_run, say)}
            _fetch(repository, listed, select(listed, groups), include, dry_run, say)
    except Timeout:
        raise SteerError(f"Another download is writing to {folder}. Wait for it, or change --out.") from None


def _listing(
    repository: Repository, zip_url: str | None, dry_run: bool, say: Callable[[str], object]
) -> list[RemoteFile]:
    try:
        return repository.files()
    except SteerError as error:
        if not zip_url or dry_run:
            fallback = "Without --dry-run, the whole published zip is fetched instead. " * bool(zip_url)
            raise SteerError(f"{error} {fallback}{BY_HAND}") from error
        say(f"{error} Fetching the whole published zip instead; if this stops, run it again to resume.")
    try:
        repository.fetch_published(zip_url)
    except SteerError as error:
        raise SteerError(f"{error} {BY_HAND}") from error
    return repository.files()


def _fetch(
    repository: Repository,
    listed: dict[str, RemoteFile],
    selection: Selection,
    include: list[str],
    dry_run: bool,
    say: Callable[[str], object],
) -> None:
    folder = repository.folder
    extra = [path for path in listed if path in _CREDITS or any(fnmatch.fnmatch(path, one) for one in include)]
    wanted = [
        listed[path] for path in dict.fromkeys([*(e.path for e in selection.recordings), *selection.labels, *extra])
    ]
    missing = [file for file in wanted if not repository.has(file)]
    needed = sum(file.size for file in missing)
    total, chosen = (sum(file.size for file in files) for files in (listed.values(), wanted))
    say(
        f"Selected {len(wanted)} of {len(listed)} files, {_spelled(chosen)} of {_spelled(total)}; {_spelled(needed)} "
        "to fetch."
    )
    write_text(folder / "listing.txt", "".join(f"{file.size}\t{file.path}\n" for file in listed.values()))
    if dry_run:
        _report_unclear(folder, selection, say)
        say(f"Nothing was fetched. Every file is named in {folder / 'listing.txt'}.")
        return
    if needed > shutil.disk_usage(folder).free:
        raise SteerError(f"{folder} has less than {_spelled(needed)} free. Make room, or change --out.")
    failures = []
    with tqdm(total=needed, unit="B", unit_scale=True, disable=None) as bar:
        for file in missing:
            try:
                repository.download(file, bar.update)
            except SteerError as error:
                failures.append(str(error))
                if len(failures) == 5:  # the server is down, or the network
                    break
    if failures:
        raise SteerError(f"{' '.join(failures)} {BY_HAND}")
    _write_manifest(folder, selection, say)


def index_local_copy(folder: Path, say: Callable[[str], object] = print, groups: dict[str, str] | None = None) -> None:
    if not folder.is_dir():
        raise SteerError(f"{folder} is not a folder. Unpack the copy, and give its folder as --out.")
    paths = (file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
    selection = select(
        (path.as_posix() for path in paths if not any(part.startswith(".") for part in path.parts)), groups
    )
    hollow = [entry.path for entry in selection.recordings if what_stands_in(folder / entry.path)]
    if hollow:
        raise SteerError(
            f"{folder} has pointers or web pages in place of {abridge(hollow, 3)}. Fetch those files themselves."
        )
    _write_manifest(folder, selection, say)


def _write_manifest(folder: Path, selection: Selection, say: Callable[[str], object]) -> None:
    _report_unclear(folder, selection, say)
    if not selection.recordings:
        raise SteerError(
            f"No recording in {folder} was recognised. Fetch files with --include PATTERN, and list them in "
            f"{folder / 'manifest.csv'} with the columns subject, group, session, file, start, stop and state."
        )
    path = folder / "manifest.csv"
    if path.exists():  # the user may have corrected it
        say(f"{path} is kept as it is.")
        path = folder / "manifest.discovered.csv"
    manifest = selection.manifest(simulated=(folder / SIMULATED_MARK).exists())
    write_csv(path, manifest)
    rats = manifest.groupby("group").subject.nunique()
    say(
        f"Wrote {path}: {len(manifest)} recordings of rats {', '.join(f'{n} {group}' for group, n in rats.items())}. "
        "Check it."
    )
    if (manifest.state == "").any():
        say(f"{(manifest.state == '').sum()} of them have no walk label; a fit will say how to supply them.")


def _report_unclear(folder: Path, selection: Selection, say: Callable[[str], object]) -> None:
    for line in selection.mapping():
        say(line)
    if selection.not_understood:
        lines = [f"{path}: {reason}\n" for path, reason in selection.not_understood.items()]
        write_text(folder / "not_understood.txt", "".join(lines))
        say(f"{len(lines)} files were not understood and are left out; see {folder / 'not_understood.txt'}.")


def _spelled(size: int) -> str:
    return tqdm.format_sizeof(size, "B")
