"""Nothing of the user's is overwritten, read back or deleted."""

import pytest

from flockcast import Forecaster, InputError, Run
from samples import LOCAL


@pytest.mark.parametrize("name", ["models/churn.pkl", "series/_notes", "runs"])
@pytest.mark.usefixtures("spark")
def test_no_table_is_made_where_anything_else_is(past, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="would be made there"):
        Forecaster(1, config=LOCAL).forecast(past, tmp_path)
    assert [one for one in tmp_path.rglob("*") if one.is_file()] == [tmp_path / name]


@pytest.mark.usefixtures("spark")
def test_nothing_is_written_over_or_under_an_input(past, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "in")
    past.to_csv(tmp_path / "in/sales.csv")
    forecaster, output = Forecaster(1, config=LOCAL), tmp_path / "a%20b ü"
    with pytest.raises(InputError, match="written into the input"):
        forecaster.forecast(tmp_path / "in", tmp_path / "link/out")
    forecaster.forecast(tmp_path / "in", output)
    for to in (tmp_path / "in/sales.csv", tmp_path / "link/new.csv", output / "series/new.csv"):
        with pytest.raises(InputError, match="Choose another --to"):
            Run(output).export("forecasts", to)
    assert [one.name for one in (tmp_path / "in").iterdir()] == ["sales.csv"]
    assert {one.name for one in tmp_path.iterdir()} == {"in", "link", "a%20b ü"}
    assert Run(output).forecasts.count() == 30
