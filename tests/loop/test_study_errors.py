"""A faulty study file is refused for its real cause."""

import pytest

from rto.loop.study_file import read_study
from solvers.errors import InputError


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("[overrides]\nA[1] = 6e9", "brackets needs quotes"),
        ("[overrides]\nfs.feed = 3", 'dots needs quotes, as in "fs.feed"'),
        ('[plant]\ndata = "C:\\Users\\x.csv"', "Windows path"),
        ('[plant]\ndata = "C:\\temp\\new.csv"', "Windows path"),
        ("[plant]\nseed = 3", r"seed stands under \[plant\]"),
        ("full = True", "small letters"),
        ("noise = 0,5", "decimal point"),
        ("method = evm", "Text needs quotes"),
        ("method = \u201cevm\u201d", "curly quotes"),
        ('case = "another"', "given twice"),
        ('version = "1"', "whole number"),
    ],
)
def test_the_message_names_the_cause(tmp_path, lines, cause):
    (tmp_path / "study.toml").write_text(f'case = "splitter"\n{lines}\n', encoding="utf-8")
    with pytest.raises(InputError, match=cause) as refusal:
        read_study(tmp_path / "study.toml")
    assert ("brackets needs" in str(refusal.value)) == ("A[1]" in lines)


def test_the_options_that_a_message_asks_for_can_be_given(tmp_path):
    (tmp_path / "study.toml").write_text('case = "splitter"\n[plant]\ndata = "x.csv"\ndecimal = ","\nevery = 5\n')
    plant = read_study(tmp_path / "study.toml")["plant"]
    assert plant == {"name": "replay", "data": {"path": tmp_path / "x.csv", "decimal": ","}, "every": 5}
