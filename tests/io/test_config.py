from pathlib import Path

import pytest

from dti_connect import InputError, Settings, load_settings
from dti_connect.anatomy.zones import load_scheme
from dti_connect.io.documents import bundled


@pytest.mark.parametrize(
    "name", [*bundled("presets"), *Path(__file__).parents[2].glob("configs/*.toml")]
)
def test_each_preset_loads(name):
    settings = load_settings(name)
    assert settings != Settings()
    assert load_scheme(settings.masking.zones).zones


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        'random_seed = 3\r\n[tracking]\r\nstreamlines = 7\r\n[masking]\r\nzones = "z.toml"',
        '{"random_seed": 3, "tracking": {"streamlines": 7}, "masking": {"zones": "z.toml"}}',
    ],
)
def test_flags_override_the_file_and_paths_are_relative_to_it(text, encoding, tmp_path):
    (tmp_path / "config").write_bytes(text.encode(encoding))
    settings = load_settings(tmp_path / "config", {"random_seed": 5, "tracking.streamlines": None})
    assert (settings.random_seed, settings.tracking.streamlines) == (5, 7)
    assert settings.masking.zones == str(tmp_path / "z.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[tracking]\nstreamline = 5",
            "unknown key 'tracking.streamline'. Did you mean 'tracking.streamlines'",
        ),
        ("fibers = 2", "Did you mean 'fit.fibres'"),
        ("[fit]\nfibres = 4", "fit.fibres is 4. It should be less than or equal to 3"),
        ("[fit\n", "not valid TOML.*line 1"),
        ("format_version = 99", "Upgrade"),
        ('format_version = "1"', "Write the number 1"),
    ],
)
def test_mistakes_are_named(text, message, tmp_path):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(InputError, match=f"config.toml.*{message}"):
        load_settings(tmp_path / "config.toml")


def test_a_misspelt_preset():
    with pytest.raises(InputError, match="Did you mean 'behrens2003'"):
        load_settings("behrens2033")
