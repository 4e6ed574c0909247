"""How soon, and in how much memory, each input that is past a stated limit is refused, start-up included."""

import gzip
import math
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import nibabel as nib
from harness import measure_process, record, sized

REFUSED = "import sys; from hippoage.cli import main; sys.exit(main(sys.argv[1:]) != 2)"


def repeated(path: Path, start: bytes, block: bytes, times: int) -> None:
    """Gzip members can be joined, so `block` is packed only once."""
    path.write_bytes(gzip.compress(start) + gzip.compress(block) * times)


def empty_image(path: Path, shape: tuple[int, ...], offset: int = 352) -> None:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header["vox_offset"] = offset
    repeated(path, header.binaryblock, bytes(2**22), 1 + (offset + 4 * math.prod(shape)) // 2**22)


def inputs(folder: Path) -> Iterator[tuple[str, list[str]]]:
    """Each case's name, and the command that must refuse it."""
    table, image = folder / "table.tsv", folder / "image.nii.gz"
    check = ["check", f"data.table={table}"]
    (folder / "events.tsv").write_text("onset\tduration\ttrial_type\n0\t1\ta\n")
    table.write_text(
        "participant_id\tage\timage\tbold\tevents\ttr\n1\t50\timage.nii.gz\timage.nii.gz\tevents.tsv\t2\n"
    )
    for name, command, shape, offset in [
        ("an empty 512^3 map", "check", (512, 512, 512), 352),
        ("over 512^3 voxels", "check", (600, 512, 512), 352),
        ("over 2^29 values", "check", (128, 128, 128, 300), 352),
        ("a header of 1 GB", "check", (2, 2, 2), 2**30),
        ("an empty run of 2 GB", "connectivity", (128, 128, 128, 256), 352),
        ("30,000 frames", "glm", (4, 4, 4, 30_000), 352),
    ]:
        empty_image(image, shape, offset)
        yield name, [command, f"data.table={table}"]
    for name, start, block, times in [
        ("a table of 1 GB", b"id\tage\n", b"a" * 2**22, 256),
        ("60 million rows", b"id\tage\n", b"1\t2\n" * 2**20, 60),
        ("120 million columns", b"id\tage", b"\t1" * 2**21, 60),
        ("120 million cells", b"", (b"1\t" * 20_000 + b"\n") * 100, 60),
    ]:
        repeated(table, start, block, times)
        yield name, check
    with zipfile.ZipFile(table, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", (b"<row>" + b"<c/>" * 10_000 + b"</row>") * 2600)
    yield "a workbook of 26 million cells", check


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        costs = {
            case: measure_process(
                [sys.executable, "-c", REFUSED, *words, f"output={name}/out"], HIPPOAGE_CACHE=name
            )
            for case, words in islice(inputs(Path(name)), sized(None, 2))
        }
    for case, cost in costs.items():
        if "limit" not in cost.value:
            raise RuntimeError(f"{case} was refused for another reason:\n{cost.value}")
        print(f"{case}: {cost.cpu_seconds:.1f} s of CPU, {cost.peak_gb:.2f} GB")
    method = f"the worst of {len(costs)} inputs"
    slowest, largest = max(c.cpu_seconds for c in costs.values()), max(c.peak_gb for c in costs.values())
    record("Refusal past a limit", slowest, "s of CPU", target="<= 5", method=method)
    record("Refusal past a limit, peak memory", largest, "GB", target="< 1", method=method)


if __name__ == "__main__":
    main()
