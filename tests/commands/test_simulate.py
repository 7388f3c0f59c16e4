import pandas as pd


def test_simulated_series_do_not_depend_on_their_number(command, tmp_path):
    def simulate(count):
        options = f"--process setar --series {count} --length 24".split()
        return command("simulate", *options, "--to", tmp_path / f"{count}.parquet")[0]

    assert [simulate(3), simulate(7), simulate(3)] == [0, 0, 2]
    few, many = (
        pd.read_parquet(tmp_path / f"{count}.parquet").sort_values(
            ["unique_id", "ds"], ignore_index=True
        )
        for count in (3, 7)
    )
    assert len(many) == 7 * 24
    pd.testing.assert_frame_equal(few, many[:72])
