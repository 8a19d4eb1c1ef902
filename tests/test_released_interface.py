"""Programs written against a release keep working. Add to these lists, and never take from them.

`test_stored_formats.py` covers the catalogue's variables, and the values of a profile's attributes.
"""

import inspect
import pkgutil
import shlex

import pytest

import vigpipe
from vigpipe.cli.arguments import parser
from vigpipe.config import load_config

CALLS = {
    "estimate": lambda images, method="auto", model="auto", transfer="auto", *, black_level=None, white_level=None, cautious=True, options=None, overlaps=True, tone_curve=True, instrument="auto", dims=None: 0,  # noqa: E501
    "correct": lambda image, profile, *, dims=None, dtype=None, subtract_black=False: 0,
    "run": lambda source, out, config=None, *, lazy=False, **settings: 0,
    "open_results": lambda out, *, lazy=False: 0,
    "measure": lambda images, method="auto", transfer="auto", *, black_level=None, white_level=None, dims=None: 0,  # noqa: E501
    "fit": lambda statistics, by=None, *, model="auto", cautious=True, options=None, overlaps=True, tone_curve=True, instrument="auto": 0,  # noqa: E501
    "load_profile": lambda path: 0,
    "Profile.save": lambda self, path: 0,
    "Profile.to_xarray": lambda self, shape: 0,
    "Results.images": lambda self: 0,
    "flows.correct_archives": lambda archives, config=None, settings=None, library=None: 0,
    "Profile.falloff": lambda self, shape: 0,
    "Profile.plot": lambda self, ax=None, *, kind="curve": 0,
    "Results.corrected": lambda self, group=None: 0,
    "flows.correct_archive": lambda source, out, config=None, settings=None: 0,
    "flows.build_profiles": lambda source, out, config=None, settings=None: 0,
    "flows.apply_profiles": lambda source, out, profiles, config=None, settings=None: 0,
}  # fmt: skip

COMMANDS = [
    "demo",
    "demo out",
    "run in out --config c.yaml --workers 2 --scheduler tcp://127.0.0.1:8786 --prefect --dry-run",
    "run in out --method auto --model auto --transfer gamma:2.2 --profiles p --metadata t.csv",
    *(f"run in out --write {kind}" for kind in ("files", "zarr", "none")),
    "ingest in store --config c.yaml --workers 2 --scheduler tcp://127.0.0.1:8786",
    *(f"export out to --format {name}" for name in ("lensfun", "lcp", "dng", "hugin", "flat")),
    "serve --config c.yaml",
    "run in out --include a --exclude b --paths p.txt --prune --json",
    "run in out --instrument camera --profiles a --profiles b --strength 0.5 --max-rewrites 9",
    *(f"export out to --format {name}" for name in ("ashlar", "cellprofiler", "csv")),
    "library add lib out other",
    "library list lib --json",
    "diff a b --json",
    "verify out",
    "history out --json",
    "evaluate photos --out out --method auto --method entropy --count 3 --seed 1 --workers 2",
]

DEFAULTS = {
    "write": None,
    "method": "auto",
    "model": "auto",
    "options": {},
    "cautious": True,
    "transfer": "auto",
    "black_level": None,
    "white_level": None,
    "max_gain": 16,
    "sample": None,
    "factory": True,
    "profiles": None,
    "metadata": None,
    "grouping": {"by": "tags", "pattern": None, "pool_untagged": True},
    "dims": {},
    "variable": None,
    "max_megapixels": 500,
    "tolerance_stops": 0.02,
    "source": None,
    "out": None,
    "workers": None,
    "batch_size": 64,
    "scheduler": None,
    "cluster": None,
    "schedule": None,
}

METHODS = "auto gradient bright-channel derivative entropy chromaticity gradient-symmetry"
MODELS = (
    "auto off-axis kang-weiss elliptical aperture-limit variable-cone polynomial hypercosine "
    "spline field"
)
SETTINGS = [
    *({"method": name} for name in METHODS.split()),
    *({"model": name} for name in MODELS.split()),
    *({"transfer": name} for name in ("srgb", "linear", "gamma:2.2")),
    *({"grouping": {"by": name}} for name in ("folder", "image")),
    {"version": 1},
    {"method": "entropy", "options": {"fixed_centre": True}},
    {"method": "bright-channel", "options": {"naive": True}},
    {"grouping": {"pattern": "(?P<lens>.+)/(?P<group>.+)/", "pool_untagged": False}},
    {"dims": {"image": "t", "y": "row", "x": "column", "channel": "colour"}, "variable": "a/b"},
    {"cluster": {"class": "distributed.LocalCluster", "options": {"n_workers": 2}}},
    {"schedule": {"cron": "0 2 * * *", "timezone": "Europe/Paris", "name": "nightly"}},
    {"schedule": {"interval_seconds": 60}},
]


def holds(whole, part):
    if isinstance(part, dict) and part:
        return all(holds(whole[key], value) for key, value in part.items())
    return whole == part


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_means_what_it_did(name):
    now = inspect.signature(pkgutil.resolve_name(f"vigpipe.{name}")).parameters
    then = inspect.signature(CALLS[name]).parameters
    for position, old in enumerate(then.values()):
        new = now[old.name]
        assert new.kind == old.kind
        assert old.default is old.empty or new.default == old.default
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert list(now).index(old.name) == position
    for added in now.keys() - then.keys():
        assert now[added].default is not inspect.Parameter.empty


def test_the_released_names_are_exported():
    names = {"Profile", "Results", "VigpipeError", "correct", "estimate", "open_results", "run"}
    names |= {"Corrector", "fit", "load_profile", "measure"}
    assert names <= set(vigpipe.__all__)
    assert issubclass(vigpipe.VigpipeError, Exception)


@pytest.mark.parametrize("line", COMMANDS)
def test_a_released_command_is_accepted(line):
    words = shlex.split(line)
    assert parser().parse_args(words).command == words[0]


def test_the_released_defaults_stand():
    config = load_config().model_dump(by_alias=True)
    assert [key for key, value in DEFAULTS.items() if not holds(config[key], value)] == []


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_a_released_setting_is_taken_as_given(settings):
    assert holds(load_config(settings).model_dump(by_alias=True), settings)
