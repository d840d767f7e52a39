import runpy
from pathlib import Path

ROOT = Path(__file__).parents[3]


def test_the_example_shows_that_rewards_make_tests_cheaper(capsys):
    runpy.run_path(str(ROOT / "examples" / "quality_preserving_database.py"), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    added = {row[0]: int(row[1]) for row in rows}
    assert added["as"] > added["asr"] > added["asr-opt"] > 0
