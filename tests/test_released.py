"""What must not move from release to release: the public names, the frames of a seed, and the headline."""

import importlib
import inspect
import json

import pytest
import seeded_frames
from conftest import DATA

from otsm_torch.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:The channel's taps cut off")


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_every_released_name_and_argument_is_still_there(version):
    for line in (DATA / version / "names.txt").read_text().splitlines():
        place, _, arguments = line.partition(" ")
        module, _, path = place.partition(":")
        found = importlib.import_module(module)
        assert path.partition(".")[0] in found.__all__
        for name in path.split("."):
            found = getattr(found, name)
        if arguments:
            now = inspect.signature(found).parameters.values()
            positional, _, keywords = arguments.partition("*")
            assert [p.name for p in now][: len(positional.split())] == positional.split(), line
            assert set(keywords.split()) <= {p.name for p in now}, line


@pytest.mark.parametrize("name", seeded_frames.CASES)
def test_a_seed_gives_the_released_samples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released = json.loads((DATA / "v2/frames.json").read_text())[name]
    # Where a link has converters, another machine's rounding can move a few samples by a whole step.
    has_converters = any(word in name for word in ("typical", "cheap", "training"))
    assert seeded_frames.fingerprint_of(name) == pytest.approx(released, abs=2e-3 if has_converters else 2e-4)


@pytest.mark.parametrize(
    ("name", "qam", "ebn0_db", "most_gap_db", "frames"),
    [
        ("mtl_hwic", 4, 4, 0.65, 192),
        ("classical_hwic", 4, 4, 0.75, 96),
        ("mtl_hwic", 16, 7, 0.85, 96),
        ("classical_hwic", 16, 7, 0.95, 96),
    ],
)
def test_near_the_threshold_a_receiver_keeps_its_distance_to_the_oracle(name, qam, ebn0_db, most_gap_db, frames):
    """On the same frames. With 0.3 dB less it must fall behind, or else this test would not catch such a loss."""

    def block_errors(receiver, ebn0_db):
        return evaluate(receiver, qam=qam, ebn0_db=ebn0_db, frames=frames, seed=11).rows()[0]["block_errors"]

    assert (
        block_errors(name, ebn0_db) < block_errors("oracle", ebn0_db - most_gap_db) < block_errors(name, ebn0_db - 0.3)
    )
